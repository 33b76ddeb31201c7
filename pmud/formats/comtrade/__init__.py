"""COMTRADE: the reader of every revision, and the writer."""
