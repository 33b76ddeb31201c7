"""A small PDC, for `pmud watch`."""
