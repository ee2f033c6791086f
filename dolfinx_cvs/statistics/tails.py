"""How heavy the tail of a sample is."""

import numpy as np

from dolfinx_cvs._typing import Array

SMALLEST_SAMPLE = 1000  # which leaves 22 values at the shallower depth, for an error of a fifth


def largest_tail_index(values: Array) -> Array:
    """Return, per output, an upper confidence bound on the order from which moments are infinite.

    This is Hill's estimator on the deviations from the median, plus two standard errors. It is
    taken at two depths, because a power law looks the same at both and a far, bounded mode does
    not. A sample too small to tell gives infinity.
    """
    values = values[~np.isnan(values[:, 0])]
    if len(values) < SMALLEST_SAMPLE:
        return np.full(values.shape[1], np.inf)
    deviations = np.sort(np.abs(values - np.median(values, axis=0)), axis=0)
    logs = np.log(np.maximum(deviations[::-1], np.finfo(float).tiny))
    bounds = []
    for depth in (int(len(values) ** 0.6), int(len(values) ** 0.45)):
        excess = np.maximum(logs[:depth].mean(axis=0) - logs[depth], 1e-12)
        bound = (1 + 2 / np.sqrt(depth)) / excess
        bounds.append(np.where(deviations[-1 - depth] > 0, bound, np.inf))
    return np.max(bounds, axis=0)
