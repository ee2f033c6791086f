"""Projecting a linear model on a small basis, to give the arrays of a reduced model."""
