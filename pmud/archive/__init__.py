"""Frames and waveform records on disk: writing, retention, reading and export. docs/archive.md has the layout."""
