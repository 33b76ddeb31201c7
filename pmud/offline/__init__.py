"""What `pmud estimate` and other commands do with a recording: find its circuits, summarise it, and plot it."""
