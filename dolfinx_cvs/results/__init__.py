"""Results, their warnings and their tables."""
