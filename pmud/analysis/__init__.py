"""What is worked out from the measurements: oscillations, their alarms, and wiring checks. It does no I/O."""
