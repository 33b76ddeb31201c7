"""How frames leave: one adapter for each transport."""
