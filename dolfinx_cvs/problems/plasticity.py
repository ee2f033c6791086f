"""Von Mises plasticity in plane stress, with linear isotropic hardening.

Strains and stresses are vectors in the orthonormal basis ``(xx + yy, xx - yy, 2 xy) / sqrt(2)``,
in which the elasticity and the yield function's matrix are both diagonal.
"""

from typing import Any, NamedTuple

import numpy as np
import ufl

from dolfinx_cvs._typing import Array

DEVIATORIC = np.array([1 / 3, 1.0, 1.0])


def strain(u: Any) -> Any:
    """Return the strain of a displacement."""
    g = ufl.grad(u)
    return ufl.as_vector([g[0, 0] + g[1, 1], g[0, 0] - g[1, 1], g[0, 1] + g[1, 0]]) / np.sqrt(2)


def moduli(poisson: float) -> Array:
    """Return the diagonal of the elasticity, for a unit Young's modulus."""
    return 1 / np.array([1 - poisson, 1 + poisson, 1 + poisson])


class Response(NamedTuple):
    """The state at each point after a step.

    Attributes:
        stress: Shape ``(points, 3)``.
        tangent: The consistent tangent, shape ``(points, 3, 3)``.
        history: The plastic strain and, last, the equivalent plastic strain; ``(points, 4)``.
    """

    stress: Array
    tangent: Array
    history: Array


def return_mapping(
    total: Array, history: Array, elastic: Array, yield_stress: float, hardening: float
) -> Response:
    """Integrate one step by the backward Euler rule.

    Args:
        total: The total strain, shape ``(points, 3)``.
        history: The history at the start of the step.
        elastic: The diagonal of the elasticity at each point.
        yield_stress: The initial yield stress.
        hardening: The slope of the yield stress against the equivalent plastic strain.
    """
    stress = elastic * (total - history[:, :3])
    tangent, history = elastic[:, :, None] * np.eye(3), history.copy()
    strength = yield_stress + hardening * history[:, 3]
    # Points on the yield surface count as plastic, which predicts further loading better.
    plastic = 1.5 * stress**2 @ DEVIATORIC > (1 - 1e-9) * strength**2
    trial, strength, stiffness = stress[plastic], strength[plastic], elastic[plastic] * DEVIATORIC
    slope = 2 / 3 * hardening

    # The yield condition, divided by the von Mises stress, is almost linear in the multiplier.
    multiplier = np.zeros(len(trial))
    for _ in range(50):
        relief = 1 / (1 + multiplier[:, None] * stiffness)
        squares = 1.5 * DEVIATORIC * (trial * relief) ** 2
        mises = np.sqrt(squares.sum(axis=1))
        residual = strength / mises - 1 + slope * multiplier
        if np.abs(residual).max(initial=0.0) < 1e-13:
            break
        multiplier -= residual / (
            strength * (squares * stiffness * relief).sum(axis=1) / mises**3 + slope
        )

    stress[plastic] = returned = trial * relief
    flow, algorithmic = DEVIATORIC * returned, elastic[plastic] * relief
    normal = algorithmic * flow
    resistance = (flow * normal).sum(axis=1) + slope * mises**2 / 1.5 / (1 - slope * multiplier)
    correction = normal[:, :, None] * normal[:, None, :] / resistance[:, None, None]
    tangent[plastic] = algorithmic[:, :, None] * np.eye(3) - correction
    history[plastic] += multiplier[:, None] * np.column_stack([flow, 2 / 3 * mises])
    return Response(stress, tangent, history)
