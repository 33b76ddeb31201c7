"""An open phasor measurement unit."""

__version__ = "0.1.0"
