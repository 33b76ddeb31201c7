"""The names of the powers and unbalances that a station's circuits give."""

# Each quantity's short name in a frame, its unit, and its metric.
QUANTITIES = {
    "active_power": ("P", "W", "active_power_watts"),
    "reactive_power": ("Q", "var", "reactive_power_vars"),
    "unbalance": ("UNBAL", "%", "voltage_unbalance_percent"),
}
