"""Estimators of moments and their error bars, in NumPy and SciPy alone."""
