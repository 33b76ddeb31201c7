"""Oscillations: the live monitor with its alarm, and `pmud modes`."""

EVENT_KINDS = {"oscillation": "Oscillations"}
