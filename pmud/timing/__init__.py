"""From an ADC's packets to one orderly timeline. Nothing here reads a clock except `kernel`."""
