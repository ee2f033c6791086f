"""Whether two evaluations of the same draws come from the same model."""

from typing import Any

import numpy as np

from dolfinx_cvs._typing import Array

TOLERANCE = 1e-6  # loose enough for an iterative solver on another number of ranks
# Beside a large offset, a change that passes the tolerance must also be small against the spread.
SHARE_OF_SPREAD = 1e-3
# Outputs this far below the largest may be zeros with rounding errors, or with a solver's errors.
ROUNDING, SOLVER_ERROR = 1e-13, 1e-8
NOISE_MARGIN = 1e3  # two noisy evaluations come this much closer than usual once in a thousand
TIED_SHARE = 0.25  # of the draws; a response that is merely rounded repeats less often
# Changes on repeating a draw, as shares of what the parameters do. A solver that starts from its
# last solution stays under the first; over the second, the bias would show in a usual error bar.
NOTED_DRIFT = 1e-4
REFUSED_DRIFT = 1e-2


def close(a: Any, b: Any) -> bool:
    """Tell whether two descriptions, such as quantiles or moments, are equal or both absent."""
    if a is None or b is None or np.shape(a) != np.shape(b):
        return a is None and b is None
    return bool(np.allclose(a, b, rtol=TOLERANCE, atol=0.0))


def same_responses(a: Array, b: Array, strict: bool = False, tolerance: float = TOLERANCE) -> bool:
    """Compare responses whose first axis is the draw.

    Args:
        a: The responses of one evaluation.
        b: Those of the other.
        strict: Whether the models are known to be written differently, so that an output that is
            small beside the others must agree too.
        tolerance: The relative difference allowed.
    """
    if a.shape != b.shape or not a.ndim or not a.size:
        return bool(np.array_equal(a, b))
    size, spread = np.abs(a).max(axis=0), np.ptp(a, axis=0)
    allowed = tolerance * size
    if strict:
        allowed = np.minimum(allowed, np.where(spread > 0, SHARE_OF_SPREAD * spread, np.inf))
    floor = (ROUNDING if strict else SOLVER_ERROR) * size.max()
    return bool((np.abs(a - b) <= allowed + floor).all())


def is_noise(expected: Array, first: Array, again: Array) -> bool:
    """Tell whether a model differs from what was expected by no more than it does from itself."""
    if not expected.shape == first.shape == again.shape:
        return False
    scatter = np.abs(first - again).max(axis=0)
    slack = NOISE_MARGIN * scatter + TOLERANCE * np.abs(expected).max(axis=0)
    return bool((np.abs(expected - first) <= slack).all())


def varies(responses: Array) -> Array:
    """Tell which outputs differ from draw to draw by more than their rounding errors."""
    return np.asarray(np.ptp(responses, axis=0) > ROUNDING * np.abs(responses).max(axis=0))


def has_ties(responses: Array) -> Array:
    """Tell which outputs repeat their values, as counts do: a few draws say little about those."""
    repeats = (np.diff(np.sort(responses, axis=0), axis=0) == 0).sum(axis=0)
    return np.asarray(repeats >= max(1, TIED_SHARE * len(responses)))
