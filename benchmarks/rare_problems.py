"""Limit states of standard normal variables, each of which fails below zero.

The first five are from the public black-box reliability benchmarks, as ``otbenchmark`` has them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.integrate import quad

import dolfinx_cvs as cvs


@dataclass
class RareEvent:
    function: Any
    dimension: int
    probability: float
    control: Any = None

    def model(self):
        return cvs.FunctionModel(self.function, [stats.norm()] * self.dimension)

    def controls(self):
        laws = [stats.norm()] * self.dimension
        return [cvs.FunctionModel(self.control, laws, cost=1e-4)] if self.control else "auto"


def over_normal(function):
    return quad(lambda x: function(x) * stats.norm.pdf(x), -9, 9, epsabs=0, limit=200)[0]


def rp53(x):
    y1, y2 = 1.5 + x[:, 0], 2.5 + x[:, 1]
    return np.sin(2.5 * y1) + 2 - (y1**2 + 4) * (y2 - 1) / 20


def four_branches(x):
    along, across = (x[:, 0] + x[:, 1]) / np.sqrt(2), x[:, 0] - x[:, 1]
    return np.minimum(3 + 0.1 * across**2 - np.abs(along), 7 / np.sqrt(2) - np.abs(across))


RARE_EVENTS = {
    "RP107": RareEvent(lambda x: 5 * np.sqrt(10) - x.sum(axis=1), 10, stats.norm.sf(5)),
    "RP22": RareEvent(
        lambda x: 2.5 - (x[:, 0] + x[:, 1]) / np.sqrt(2) + 0.1 * (x[:, 0] - x[:, 1]) ** 2,
        2,
        over_normal(lambda t: stats.norm.sf(2.5 + 0.2 * t**2)),
    ),
    "RP63": RareEvent(
        lambda x: 0.1 * (x[:, 1:] ** 2).sum(axis=1) - x[:, 0] - 4.5,
        100,
        over_normal(lambda t: stats.chi2.cdf(45 + 10 * t, 99)),
    ),
    "RP53": RareEvent(
        rp53,
        2,
        over_normal(
            lambda t: stats.norm.sf(20 * (np.sin(2.5 * (1.5 + t)) + 2) / ((1.5 + t) ** 2 + 4) - 1.5)
        ),
    ),
    "four branches": RareEvent(four_branches, 2, 2.2228e-3),
}


def along(dimension, signs):
    direction = np.resize(signs, dimension) / np.sqrt(dimension)
    return lambda x: x @ direction


def two_planes(dimension):
    first, second = along(dimension, [1]), along(dimension, [1, -1])
    probability = 1 - stats.norm.cdf(4) * stats.norm.cdf(4.1)
    return RareEvent(
        lambda x: np.minimum(4 - first(x), 4.1 - second(x)),
        dimension,
        probability,
        lambda x: 4 - first(x),
    )


def hidden_noise(x):
    return stats.norm.ppf(np.clip(1e5 * x % 1, 1e-12, 1 - 1e-12))


# These served to tune the method.
AWKWARD_EVENTS = {
    "two planes in 2 variables; the control knows one": two_planes(2),
    "the same in 10": two_planes(10),
    "the same in 30": two_planes(30),
    "a steep second region": RareEvent(
        lambda x: np.minimum(4 - x[:, 0], 8 * (4 - x[:, 1])), 2, 1 - stats.norm.cdf(4) ** 2
    ),
    "a response of 0 or 1": RareEvent(
        lambda x: 0.5 - (x[:, 0] + x[:, 1] > 3.7 * np.sqrt(2)), 3, stats.norm.sf(3.7)
    ),
    "a slope and a jump": RareEvent(
        lambda x: 3 - x[:, 0] - 10 * (x[:, 1] > 3.1), 2, 1 - stats.norm.cdf(3) * stats.norm.cdf(3.1)
    ),
    "a noisy response": RareEvent(
        lambda x: 4 - x[:, 0] - 0.3 * hidden_noise(x[:, 1]), 4, stats.norm.sf(4 / np.sqrt(1.09))
    ),
}

# These were written after it was fixed.
UNSEEN_EVENTS = {
    "a product of either sign": RareEvent(
        lambda x: 9 - x[:, 0] * x[:, 1], 4, over_normal(lambda t: stats.norm.sf(9 / abs(t or 1e-9)))
    ),
    "the weakest of six links": RareEvent(
        lambda x: np.exp(0.2 * x).min(axis=1) - np.exp(-0.85), 6, 1 - stats.norm.cdf(4.25) ** 6
    ),
    "a sum of 20 exponential variables": RareEvent(
        lambda x: 45 + stats.norm.logsf(x).sum(axis=1), 20, stats.gamma(20).sf(45)
    ),
    "a narrow band": RareEvent(
        lambda x: np.abs(x[:, 0] + 0.5 * x[:, 1] - 4) - 0.1,
        3,
        -np.diff(stats.norm.sf(np.array([3.9, 4.1]) / np.sqrt(1.25))).item(),
    ),
}
