"""Whether two samples can be of one distribution."""

import numpy as np
from scipy.special import kolmogorov

from dolfinx_cvs._typing import Array

SIGNIFICANCE = 1e-6  # two samples of one model differ this much once in a million runs


def distributions_differ(a: Array, b: Array) -> bool:
    """Apply the Kolmogorov-Smirnov test, which holds however skewed the samples are."""
    points = np.concatenate([a, b])
    below_a, below_b = (np.searchsorted(np.sort(x), points, "right") / len(x) for x in (a, b))
    distance = np.abs(below_a - below_b).max() * np.sqrt(len(a) * len(b) / len(points))
    return bool(kolmogorov(distance) < SIGNIFICANCE)
