"""Finds the edges of a pulse per second in a channel's samples, and places them between the samples."""
