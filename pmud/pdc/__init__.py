"""The client's side of C37.118, with no I/O. The daemon, `pmud watch` and the reader of captures share it."""
