"""The expansions that follow from a model's derivatives."""

from typing import Any

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.controls.perturbation import Quadratic
from dolfinx_cvs.models.capabilities import Derivatives
from dolfinx_cvs.models.errors import NotDifferentiableError


def first_order(derivatives: Derivatives, name: str) -> dict[str, Any]:
    """Return the arrays that all expansions share."""
    if not np.isfinite(derivatives.gradient).all():
        raise NotDifferentiableError("the output has no finite gradient at theta = 0")
    shape = np.array(derivatives.shape, dtype=int)
    return {
        "name": name,
        "shape": shape,
        "value": derivatives.value,
        "gradient": derivatives.gradient,
    }


def second_order(
    derivatives: Derivatives, name: str, hessian: Array, logarithmic: Any, rows: Array | None = None
) -> Quadratic:
    """Return the quadratic expansion of each output, or of its logarithm where that is asked.

    With ``rows``, the Hessian is that along these directions.
    """
    value, gradient = derivatives.value, derivatives.gradient
    if np.any(logarithmic & (value == 0)):
        raise ValueError(
            "a logarithmic control needs a response of one sign, not zero at theta = 0"
        )
    if not np.isfinite(hessian).all():
        raise NotDifferentiableError("the output has no finite Hessian at theta = 0")
    rate = np.where(logarithmic, 1 / np.where(value == 0, 1.0, value), 0.0)
    along = gradient if rows is None else gradient @ rows.T
    hessian = hessian - (rate[:, None] * along)[:, :, None] * along[:, None, :]
    hessian[list(derivatives.others)] = 0.0
    arrays = first_order(derivatives, name) | {"hessian": hessian, "rate": rate}
    return Quadratic(arrays if rows is None else arrays | {"directions": rows})
