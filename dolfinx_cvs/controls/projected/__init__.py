"""Reduced-order models: plain arrays, evaluated at a cost that is independent of the mesh."""
