"""The I/O-free core in a seeded world of ADCs, clocks and a network, all of which fail."""
