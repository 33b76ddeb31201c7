"""One package for each feature. `pmud/base/features.py` lists them, and says which parts they may have."""
