"""`pmud watch`: shows or stores the frames of one device."""
