"""Whether samples can be believed: who sent them, whether they still move, and whether they are possible."""
