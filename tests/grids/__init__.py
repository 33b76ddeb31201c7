"""Random grids, and two invariants: pmud is not worse than plain SAC, and a good report is right."""
