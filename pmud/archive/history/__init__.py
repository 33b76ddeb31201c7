"""Quick answers about any span of an archive: its index, and the queries of the console."""
