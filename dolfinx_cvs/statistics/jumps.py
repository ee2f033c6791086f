"""What even points and surrogates can miss of a response that jumps or has a kink."""

import numpy as np

from dolfinx_cvs._typing import Array

MISCOUNTED = 2.5  # standard deviations in the sum: about one draw on the wrong side of a jump
# A gap is a jump if it is so many times the span of so many spacings on both sides of it. Among the
# draws that are searched, a smooth response shows one in a thousand runs.
GAP_RATIO, NEIGHBOURS, SEARCHED = 4.0, 4, 512


def stratified_floor(plain: Array, size: int) -> Array:
    """Return the least variance to claim, given that of as many independent draws.

    Each replicate is so even that all may count a jump equally often, and equally wrongly.
    """
    return np.asarray(plain * min(MISCOUNTED**2 / size, 1.0))


def largest_jump(values: Array) -> Array:
    """Return the widest gap between two clusters of values along the first axis, or zero."""
    values, k = np.sort(values[:SEARCHED], axis=0), NEIGHBOURS
    gaps = np.diff(values, axis=0)[k:-k]
    beside = values[2 * k + 1 :] - values[: len(gaps)] - gaps
    return np.asarray(np.where(gaps > GAP_RATIO * beside, gaps, 0.0).max(axis=0, initial=0.0))


def kink_floor(plain: Array, size: int) -> Array:
    """Return the same for any surrogate, which may have missed a kink between two draws."""
    return np.asarray(plain / float(size) ** 3)
