"""One package for each feature. `pmud/base/features.py` lists them."""
