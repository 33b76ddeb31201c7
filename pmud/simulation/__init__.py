"""Test signals, and a stand-in for each kind of ADC."""
