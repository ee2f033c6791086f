"""Evaluating groups of models on numbered draws, across all ranks and into a store."""
