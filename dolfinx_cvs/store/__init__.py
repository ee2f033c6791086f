"""The run directory: its manifest, its records, and whether a model is the one it was made for."""
