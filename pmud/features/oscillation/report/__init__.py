"""What `pmud modes` does with a file: choose its columns, put them on an even grid, and describe the modes."""
