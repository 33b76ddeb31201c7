"""The paper's algorithm. Begin with `sac.estimate`, which is its Algorithm 1. Nothing here knows of `additions`."""
