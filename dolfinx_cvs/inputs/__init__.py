"""Random inputs: draws, marginals and Karhunen-Loeve fields."""
