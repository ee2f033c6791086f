"""Unbiased central moments from independent, unbiased estimates of raw moments.

In every product of raw moments, each factor is taken from another estimate.
"""

from math import comb

import numpy as np

from dolfinx_cvs._typing import Array


def unbiased_moments(raw: Array) -> Array:
    """Return the mean and central moments from raw moments indexed ``[order, replicate, ...]``."""
    order, count = raw.shape[0] - 1, raw.shape[1]
    means = raw[1]
    # Elementary symmetric polynomials of the means of all replicates but one.
    others = [np.ones_like(means)]
    for k in range(1, order):
        others.append((means * others[-1]).sum(axis=0) / k - means * others[-1])
    products = [(-1) ** k * e / comb(count - 1, k) for k, e in enumerate(others)]
    central = [
        sum(comb(p, j) * raw[j] * products[p - j] for j in range(2, p + 1))
        + (p - 1) * means * products[p - 1]
        for p in range(2, order + 1)
    ]
    return np.array([means, *central]).mean(axis=1)
