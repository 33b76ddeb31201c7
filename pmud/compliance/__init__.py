"""The tests of IEEE C37.118.1 and of the SAC paper, in simulation."""
