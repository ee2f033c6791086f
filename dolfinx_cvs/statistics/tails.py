"""How heavy the tail of a sample is."""

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.statistics.power_sums import nonzero

SMALLEST_SAMPLE = 1000  # which leaves 22 values at the shallower depth, for an error of a fifth
MOST_REACH = 5.0  # and 200 widened draws leave 10, for an error of a third
FEWEST_IN_TAIL = 12  # widened draws, whose probabilities span about a factor of a hundred
# How a power grows with the rarity of its draw: at one its mean is infinite, and at a half its
# variance. The first bounds a guess; the second is a little over a half, for the noise of the fit.
LARGEST_GROWTH, HEAVY_GROWTH = 0.8, 0.6
# The inverse of a tail's index. Normal and log-normal tails show a quarter to a half of this, and
# flatten further out, so they get less of the guess.
SUSPECT_SLOPE = 0.4
# How much worse a surrogate may be beyond the furthest draws than at them; and how many times rarer
# than those the draws are at which it is cut off, or no longer integrated.
EXTRAPOLATION, SURROGATE_REACH = 10.0, 100.0


def largest_tail_index(values: Array, weights: Array | None = None) -> Array:
    """Return, per output, an upper confidence bound on the order from which moments are infinite.

    This is Hill's estimator on the deviations from the median, plus two standard errors. It is
    taken at two depths, because a power law looks the same at both and a far, bounded mode does
    not. A sample too small to tell gives infinity.
    """
    kept = ~np.isnan(values[:, 0])
    values, weights = values[kept], np.ones(kept.sum()) if weights is None else weights[kept]
    # Widened draws reach as far into a tail as several times their number of plain ones.
    if len(values) * min(1 / weights.min(initial=1.0), MOST_REACH) < SMALLEST_SAMPLE:
        return np.full(values.shape[1], np.inf)
    deviations = np.abs(values - np.median(values, axis=0))
    order = np.argsort(-deviations, axis=0)[: int(len(values) ** 0.6) + 1]
    deviations = np.take_along_axis(deviations, order, axis=0)
    logs = np.log(np.maximum(deviations, np.finfo(float).tiny))
    bounds = []
    for depth in (int(len(values) ** 0.6), int(len(values) ** 0.45)):
        shares = weights[order[:depth]] / weights[order[:depth]].sum(axis=0)
        excess = np.maximum((shares * logs[:depth]).sum(axis=0) - logs[depth], 1e-12)
        bound = (1 + 2 * np.linalg.norm(shares, axis=0)) / excess
        bounds.append(np.where(deviations[depth] > 0, bound, np.inf))
    return np.max(bounds, axis=0)


def unseen_tail(
    deviations: Array, weights: Array, size: int, combination: Array, predicted: Array | None
) -> tuple[Array, Array]:
    """Return what the tail beyond the furthest draw may add to a weighted sum of moments.

    The tail is continued as the power law that fits the furthest draws, which errs on the safe
    side for all lighter ones. The models are taken to cancel there as they do at those draws.

    Args:
        deviations: Of the first draws from the means, shape ``(draws, outputs, models)``. The first
            model's tail is taken.
        weights: Of those draws.
        size: The number of all draws.
        combination: The weights of the models, shape ``(outputs, order, models)``.
        predicted: The deviations as surrogates give them, which were fitted on other draws;
            zero for an output that has none.

    Returns:
        That, and whether the tail is so heavy that it is a mere guess; shape ``(outputs, order)``.
    """
    orders, sizes = np.arange(1, combination.shape[1] + 1), np.abs(deviations[..., 0])
    if len(sizes) <= FEWEST_IN_TAIL:
        return np.zeros(combination.shape[:2]), np.zeros(combination.shape[:2], dtype=bool)
    depth = max(int(len(sizes) ** 0.6), FEWEST_IN_TAIL)
    rows = np.argpartition(-sizes, depth, axis=0)[:depth]
    rows = np.take_along_axis(rows, np.argsort(-np.take_along_axis(sizes, rows, 0), axis=0), 0)
    furthest = np.take_along_axis(deviations, rows[..., None], axis=0)
    beyond = np.cumsum(weights[rows], axis=0) / len(sizes)
    x, y = (np.log(np.maximum(v, 1e-300)) for v in (np.abs(furthest[..., 0]), beyond))
    x, y = x - x.mean(axis=0), y - y.mean(axis=0)
    slope = -(x * y).sum(axis=0) / (y * y).sum(axis=0)
    growth = np.minimum(orders * slope[:, None], LARGEST_GROWTH)
    doubt = np.minimum(slope / SUSPECT_SLOPE, 1.0) ** 2
    # The furthest draw is put back on that law: a run must not stop because it has fallen short.
    short = np.clip(-slope * y[0] - x[0], -1.0, 2.0)
    correction = np.exp(np.minimum(short, doubt * short)[:, None] * orders)

    powers = furthest[:, :, None, :] ** orders[:, None]

    def share_left(terms: Array) -> Array:
        left = ((combination * terms).sum(axis=-1) ** 2).sum(axis=0)
        return np.asarray(np.sqrt(left / nonzero((powers[..., 0] ** 2).sum(axis=0))))

    share = doubt[:, None] * share_left(powers)
    if predicted is not None:
        guessed = np.take_along_axis(predicted, rows[..., None], axis=0)[:, :, None, :]
        missed = EXTRAPOLATION * share_left(powers - guessed ** orders[:, None])
        missed += doubt[:, None] * SURROGATE_REACH ** (growth - 1)
        share = np.where(guessed.any(axis=(0, 3)), np.minimum(missed, share_left(powers)), share)
    # Where fewer draws are shown than were taken, the others have reached further.
    last = beyond[0, :, None] * np.abs(powers[0, ..., 0]) * (len(sizes) / size) ** (1 - growth)
    heavy = (growth > HEAVY_GROWTH) & (doubt[:, None] > 0.5)
    return share * correction * last * growth / (1 - growth), heavy
