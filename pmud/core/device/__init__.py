"""Another PMU or a PDC at work: its frames come in, and each of its PMUs is a station."""
