"""Choosing, among many draws of a cheap model, the few that are worth a solve."""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr

from dolfinx_cvs._typing import Array
from dolfinx_cvs.statistics.exceedance import weight_beyond

# The misfit is taken as so many times the one that has been seen, and as wide enough to hold this
# share of the probability; or all of it, for a control that has not been compared with any solve.
MISFIT_MARGIN, NARROWEST_BAND = 1.5, 0.05
BAND_SHARE = 0.65  # of the solves for a threshold; the others allow for a misfit with heavy tails
BESIDE = 0.15  # standard deviations, over which a tail of 1e-5 halves
STEEPER, STEEP_SHARE = 2.0, 0.7  # than in the band; and the solves for a surface that is all steep


def chances_near(excess: Array, weights: Array, misfit: float | None, reach: float) -> Array:
    """Return the chance of each draw to be solved for one threshold.

    For a normal misfit, the best chance is the draw's weight times the root of the probability that
    the cheap model puts it on the wrong side.

    Args:
        excess: Of each cheap score over the threshold; the rare side is the positive one.
        weights: Those of the draws.
        misfit: The root mean square error of the score near the threshold, if it is known.
        reach: Over what logarithm of the probability to spread the other solves.
    """
    beyond = weight_beyond(excess, weights, np.nextafter(excess, -np.inf), upper=True)
    mass = max(weights[excess > 0].sum(), beyond.min())
    order = np.argsort(np.abs(excess))
    held = np.searchsorted(
        np.cumsum(weights[order]), mass * (1 if misfit is None else NARROWEST_BAND)
    )
    width = max(abs(excess[order[min(held, len(order) - 1)]]), MISFIT_MARGIN * (misfit or 0.0))
    distances = np.minimum(np.abs(excess), 30 * width) / (width or 1.0)
    band = weights * np.exp(log_ndtr(-distances) / 2)
    spread = weights / np.maximum(beyond, mass) / (1 + (np.log(beyond / mass) / reach) ** 2)
    return np.asarray(BAND_SHARE * band / band.sum() + (1 - BAND_SHARE) * spread / spread.sum())


def with_steep_parts(
    chances: Array, excess: Array, change: Array, weights: Array, misfit: float
) -> Array:
    """Add chances beside those parts of the threshold's surface that the band all but misses.

    Where the cheap model is steep, as at a jump, few draws have a score near the threshold.

    Args:
        chances: Those so far.
        excess: Of each cheap score over the threshold.
        change: Of each in a step of ``BESIDE`` towards the origin.
        weights: Those of the draws.
        misfit: The error of the score near the threshold.
    """
    slopes = np.abs(change)
    steps = np.abs(excess) / np.maximum(slopes, 1e-3 * np.abs(excess) + 1e-300)
    beside = weights * np.exp(-(np.minimum(steps, 25.0) ** 2))
    usual = weighted_quantile(slopes, chances * len(chances), 0.5)
    beside *= STEEP_SHARE / beside.sum() * (slopes > max(STEEPER * usual, misfit))
    return np.asarray(chances * (1 - beside.sum()) + beside)


def chosen(
    theta: Array, parts: list[tuple[Array, int]], generator: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Pick so many draws by each set of chances, spread evenly around the origin.

    Returns:
        Their rows in a random order; factors such that the mean of anything over them, times its
        factor, is unbiased for its mean over all draws; and the part that favours each most.
    """
    around = np.argsort(np.arctan2(theta[:, min(1, theta.shape[1] - 1)], theta[:, 0]))
    expected, picks = np.array([_capped(*part) for part in parts]), []
    for own, (_, count) in zip(expected, parts):
        ends = np.cumsum(own[around])
        points = (np.arange(count) + generator.random()) * ends[-1] / count
        picks.append(around[np.searchsorted(ends[:-1], points, side="right")])
    rows, repeats = np.unique(np.concatenate(picks), return_counts=True)
    factors = repeats * len(rows) / (len(theta) * expected[:, rows].sum(axis=0))
    order = generator.permutation(len(rows))
    return rows[order], factors[order], expected[:, rows[order]].argmax(axis=0)


def _capped(chances: Array, count: int) -> Array:
    """Return how often each draw is expected among so many, if none is to be taken twice."""
    falling = -np.sort(-chances)
    rest = np.cumsum(falling[::-1])[::-1][:count]
    scales = (count - np.arange(count)) / np.maximum(rest, 1e-300)
    expected = np.minimum(scales[np.argmax(scales * falling[:count] <= 1)] * chances, 1.0)
    return np.asarray(expected * count / expected.sum())


def weighted_quantile(scores: Array, weights: Array, tail: float) -> float:
    """Return the score that is exceeded with about this probability."""
    order = np.argsort(-scores)
    return float(scores[order[np.searchsorted(np.cumsum(weights[order])[:-1], tail * len(scores))]])
