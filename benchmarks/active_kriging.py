"""Failure probabilities by active-learning kriging.

The method is that of Echard, Gayton and Lemaire, "AK-MCS: an active learning reliability method
combining Kriging and Monte Carlo simulation" (2011): call the model where the sign of the kriging
is most in doubt, and count the failures of the kriging. Three changes make it a stronger rival.
Its population is an importance sample, so that small probabilities are within reach. A point's
doubt counts by its weight. And it stops when the doubt no longer matters, not when none is left.
"""

import numpy as np
from scipy.special import log_ndtr, ndtr

from benchmarks.kriging import Kriging, likeliest_kriging
from benchmarks.peers import sobol_points

POPULATION, FINAL_POPULATION, CENTRES = 2**12, 2**16, 32
FIRST_CALLS, FIRST_SPREAD, MOST_CALLS = 12, 2.0, 800
# It stops when its 95% band is twice running under this share of the probability. Twice as wide a
# band saves up to a quarter of the calls, and misses 5% on two of the five smaller public events.
BAND = 0.1


def population(centres, count, rng):
    """Return weighted draws: a quarter from a widened normal law, the rest about the centres."""
    dimension, wide = centres.shape[1], count // 4
    width = 1 + 2 / np.sqrt(dimension)
    x = rng.standard_normal((count, dimension))
    x[:wide] *= width
    x[wide:] += np.resize(centres, (count - wide, dimension))
    squares = (x * x).sum(axis=1)
    widened = np.exp(squares * (1 - width**-2) / 2) / width**dimension
    shifted = np.exp(x @ centres.T - (centres**2).sum(axis=1) / 2).mean(axis=1)
    return x, 1 / (widened / 4 + 3 * shifted / 4) / count


def band(mean, std, weights):
    """Return the probability with the kriging at its upper 95% bound, its mean and its lower."""
    return [weights @ (mean + shift * std < 0) for shift in (1.96, 0, -1.96)]


def learn(function, dimension, seed, rng):
    """Return the last fit, and points in the regions where it fails."""
    x = FIRST_SPREAD * sobol_points(dimension, max(FIRST_CALLS, dimension + 6), seed)
    y, centres = function(x), np.zeros((1, dimension))
    tuned_at = calm = 0
    while True:
        if calm or len(x) >= 1.1 * tuned_at:
            fit, tuned_at = likeliest_kriging(x, y), len(x)
        else:
            fit = Kriging(x, y, fit.lengths, fit.degree)
        points, weights = population(centres, POPULATION, rng)
        mean, std = fit.mean_and_std(points)
        low, middle, high = band(mean, std, weights)
        calm = calm + 1 if high - low < BAND * middle else 0
        if calm == 2 or len(x) >= MOST_CALLS:
            return fit, centres
        failing = weights * ndtr(-mean / std)
        if failing.any():
            centres = points[rng.choice(POPULATION, CENTRES, p=failing / failing.sum())]
        else:
            centres = points[np.argsort(mean)[:CENTRES]]
        doubtful = points[[np.argmax(np.log(weights) + log_ndtr(-np.abs(mean) / std))]]
        x, y = np.vstack([x, doubtful]), np.append(y, function(doubtful))


def active_kriging(function, dimension, seed):
    """Return the probability of a negative response, the ends of its 95% interval, and the calls.

    The interval joins the kriging's own band to the sampling error of the population.
    """
    rng = np.random.default_rng(seed)
    fit, centres = learn(function, dimension, seed, rng)
    points, weights = population(centres, FINAL_POPULATION, rng)
    mean, std = np.hstack([fit.mean_and_std(block) for block in np.split(points, 16)])
    low, value, high = band(mean, std, weights)
    noise = 1.96 * np.std(weights * (mean < 0)) * np.sqrt(FINAL_POPULATION)
    below, above = np.hypot([value - low, high - value], noise)
    return value, value - below, value + above, len(fit.x)
