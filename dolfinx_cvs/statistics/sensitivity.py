"""Sobol' indices from blocks of draws that share some of their variables.

A block is two independent draws, and for each group of variables the first with that group taken
from the second. The total effect is Jansen's estimator. The first-order one is written so that it
is exact both for a group without effect and for the only one that has any.
"""

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.statistics.error_bars import student_factor


def blocks_of(first: Array, second: Array, groups: list[slice]) -> Array:
    """Return the draws of each pair's block, shape ``(pairs, groups + 2, dimension)``."""
    blocks = np.repeat(first[:, None], len(groups) + 2, axis=1)
    blocks[:, 1] = second
    for row, variables in enumerate(groups, 2):
        blocks[:, row, variables] = second[:, variables]
    return blocks


def effects(responses: Array) -> Array:
    """Return terms whose means are the variance, and each first-order and total part of it.

    Args:
        responses: Shape ``(blocks, groups + 2, outputs)``.
    """
    changes = responses[:, 1:] - responses[:, :1]
    whole, parts = changes[:, :1], changes[:, 1:]
    return np.concatenate([whole**2 / 2, parts * (whole - parts / 2), parts**2 / 2], axis=1)


def indices(integrated: Array, corrections: Array, misfit: Array) -> tuple[Array, Array, Array]:
    """Return the indices, and the variances that the solves and the cheap model's draws give them.

    Args:
        integrated: Each replicate's mean of the cheap model's effects.
        corrections: Each replicate's mean of the true effects less the cheap model's.
        misfit: The mean fourth power of the cheap model's error, over the number of blocks. It
            allows for rare, large errors that other solves have met and the blocks have not.
    """
    cheap, correction = integrated.mean(axis=0), corrections.mean(axis=0)
    means = cheap + correction
    # A correction that leaves no variance is far off, and its error then says so.
    variance = np.where(means[0] > 0, means[0], np.maximum(cheap[0], np.sqrt(misfit)))
    variance = np.where(variance > 0, variance, np.nan)
    ratios = means[1:] / variance

    def scatter(replicates: Array) -> Array:
        influence = (replicates[:, 1:] - ratios * replicates[:, :1]) / variance
        count = len(replicates)
        return np.asarray(
            influence.var(axis=0, ddof=1) / count * student_factor(np.array(count - 1))
        )

    return ratios, np.maximum(scatter(corrections), misfit / variance**2), scatter(integrated)
