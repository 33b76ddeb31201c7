"""Checks who sent the samples, that they have not frozen, and that their values are possible."""
