"""What every other package builds on: errors, sample blocks, conditions, instants, files and the compiler."""
