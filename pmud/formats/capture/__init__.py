"""Packet captures of Sampled Values."""
