"""Gives every sample its time, and says how far that time can be trusted.

Start with `timekeeper.py`. `state.py` has the states of a clock, and `thresholds.py` the limits that decide them.
Nothing here reads a clock: the time is always an argument.
"""
