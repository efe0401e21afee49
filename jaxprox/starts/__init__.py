"""`multistart`: its stages, its chunks, and the file that it can go on from."""
