"""Measurements of speed, scaling and coverage: ``python -m benchmarks``."""
