"""Random grid events, and one invariant: what pmud publishes is not worse than plain SAC on the same samples."""
