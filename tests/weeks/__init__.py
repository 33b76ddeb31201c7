"""Seeded weeks of waveforms with known violations, through the meter, the store and the report."""
