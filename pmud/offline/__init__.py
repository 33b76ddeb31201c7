"""What `pmud estimate` and `pmud modes` do with a file: find its circuits, summarise it, and plot it."""
