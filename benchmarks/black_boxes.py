"""Responses that are given as plain functions, each with a control, and their true moments.

The borehole, Ishigami's function and the short column are common test functions of uncertainty
quantification.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtri

import dolfinx_cvs as cvs


@dataclass
class BlackBox:
    function: Any
    inputs: list
    controls: tuple = ()

    def model(self, **options):
        return cvs.FunctionModel(lambda x: self.function(*x.T), self.inputs, **options)

    def control_models(self, **options):
        return [BlackBox(f, self.inputs).model(**options) for f in self.controls]

    @cached_property
    def truth(self):
        # Six standard deviations out, the borehole's radius is negative and its flow undefined.
        with np.errstate(invalid="ignore"):
            defined = BlackBox(lambda *x: np.nan_to_num(self.function(*x)), self.inputs)
            return true_moments(defined.model())


def true_moments(model, powers=(19, 4)):
    """Return the mean and central moments to order 8, from Sobol' points that reach the tails."""
    width = 1 + 0.6 / np.sqrt(model.dimension)
    centre, sums = model(np.zeros((1, model.dimension)))[0], np.zeros(9)
    points = stats.qmc.Sobol(model.dimension, seed=0, bits=52)
    for _ in range(2 ** (powers[0] + powers[1] - 16)):
        z = ndtri(points.random(2**16))
        weights = width**model.dimension * np.exp((1 - width**2) * (z * z).sum(axis=1) / 2)
        sums += weights @ np.vander(model(width * z) - centre, 9, increasing=True)
    raw = np.polynomial.Polynomial([-sums[1] / sums[0], 1])
    central = [(raw**p).coef @ sums[: p + 1] / sums[0] for p in range(2, 9)]
    return np.array([centre + sums[1] / sums[0], *central])


def between(low, high):
    return stats.uniform(low, high - low)


def borehole(rw, r, tu, hu, tl, hl, length, kw, factor=2 * np.pi, one=1.0):
    logarithm = np.log(r / rw)
    resistance = one + 2 * length * tu / (logarithm * rw**2 * kw) + tu / tl
    return factor * tu * (hu - hl) / (logarithm * resistance)


def ishigami(x1, x2, x3, a=7.0):
    return np.sin(x1) + a * np.sin(x2) ** 2 + 0.1 * x3**4 * np.sin(x1)


def short_column(b, h, p, m, y, bending=4.0, axial=1.0):
    return 1 - bending * m / (b * h**2 * y) - axial * (p / (b * h * y)) ** 2


def resonance(r, force):
    return force / np.sqrt((1 - r) ** 2 + 0.01 * r)


def branches(x1, x2, x3):
    return np.exp(0.3 * x1 + 0.1 * x2), 1.3 * np.exp(0.2 * x3 + 0.06 * x1**2)


def elastic(x1, x2):
    return np.exp(0.2 * x1 + 0.1 * x2)


NORMAL = stats.norm()
BLACK_BOXES = {
    "borehole": BlackBox(
        borehole,
        [
            stats.norm(0.1, 0.0161812),
            stats.lognorm(1.0056, scale=np.exp(7.71)),
            between(63070, 115600),
            between(990, 1110),
            between(63.1, 116),
            between(700, 820),
            between(1120, 1680),
            between(9855, 12045),
        ],
        (lambda *x: borehole(*x, factor=5.0, one=1.5),),
    ),
    "Ishigami": BlackBox(
        ishigami,
        [between(-np.pi, np.pi)] * 3,
        (
            lambda *x: ishigami(*x, a=6.65),
            lambda x1, x2, x3: np.sin(x1) + 4.2 * np.sin(x2) ** 2 + 0.9 * x3**2 * np.sin(x1),
        ),
    ),
    "short column": BlackBox(
        short_column,
        [
            between(5, 15),
            between(15, 25),
            stats.norm(500, 100),
            stats.norm(2000, 400),
            stats.lognorm(0.5, scale=np.exp(5)),
        ],
        (lambda *x: short_column(*x, bending=3.8, axial=0.8),),
    ),
    "resonance": BlackBox(
        resonance,
        [cvs.lognormal(0.7, 0.1), cvs.lognormal(1.0, 0.1)],
        (lambda r, force: resonance(1.02 * r, force),),
    ),
    "kink": BlackBox(
        lambda *x: np.maximum(*branches(*x)),
        [NORMAL] * 3,
        (lambda *x: sum(branch**6 for branch in branches(*x)) ** (1 / 6),),
    ),
    "yielding": BlackBox(
        lambda x1, x2: elastic(x1, x2) + 2 * np.maximum(x2 - 2, 0), [NORMAL] * 2, (elastic,)
    ),
}
