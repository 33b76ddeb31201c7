"""The sockets on which devices are reached. `pmud watch` uses the same connection."""
