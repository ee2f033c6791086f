"""How a sample is solved."""
