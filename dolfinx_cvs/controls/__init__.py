"""Cheap models of a finite element model, derived from its forms, for use as controls.

``estimate(model, controls="auto")`` builds and chooses among these. All builders are collective on
the model's mesh, and the models they return are plain NumPy.
"""

from dolfinx_cvs.controls.by_hand import (
    derivatives,
    intervening,
    linear,
    log_linear,
    log_quadratic,
    quadratic,
    reduced,
)

__all__ = [
    "derivatives",
    "intervening",
    "linear",
    "log_linear",
    "log_quadratic",
    "quadratic",
    "reduced",
]
