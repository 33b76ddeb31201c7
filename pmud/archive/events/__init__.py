"""The event store: one SQLite file with an archive's events and intervals. docs/file-formats.md has its tables."""
