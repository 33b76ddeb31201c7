"""From PMUs' reports to a stream's frames: which time it follows, when a frame is due, and who is in it."""
