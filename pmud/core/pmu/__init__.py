"""A PMU that pmud runs itself: packets to sample blocks, and those to its sample consumers."""
