"""What pmud adds to SAC for real grids. `Bank.plain` switches all of it off."""
