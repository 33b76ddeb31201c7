"""Band energies and modes of any evenly spaced series. It opens nothing, and needs only NumPy."""
