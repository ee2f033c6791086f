"""Exact central moments of exponentials of Gaussian quadratic forms, and of sums of them."""

from decimal import Decimal, localcontext
from math import comb, log10

import numpy as np

from dolfinx_cvs._typing import Array

ORDER = 8  # four moments, and the four more that their error bars need


def exponential_moments(slopes: Array, curvatures: Array, rate: float) -> Array:
    """Return the mean and central moments of ``expm1(rate q) / rate``.

    Here ``q = sum(slopes t + curvatures t**2 / 2)`` for independent standard normals ``t``, so
    ``E exp(s q) = prod(1 - s c)**(-1/2) exp(s**2 sum(g**2 / (1 - s c)) / 2)``. Central moments are
    differences of these that cancel to the power ``p`` of the spread, hence the decimal digits.
    """
    spread = abs(rate) * np.sqrt(slopes @ slopes + curvatures @ curvatures / 2)
    if spread == 0:
        return np.zeros(ORDER)
    with localcontext(prec=25 + int(ORDER * max(1.0, -log10(spread)))):
        terms = [(Decimal(g), Decimal(c)) for g, c in zip(slopes.tolist(), curvatures.tolist())]
        raw = [Decimal(1)]
        for p in range(1, ORDER + 1):
            s, determinant, exponent = p * Decimal(rate), Decimal(1), Decimal(0)
            for g, c in terms:
                determinant *= 1 - s * c
                exponent += (s * g) ** 2 / (2 * (1 - s * c))
            raw.append(exponent.exp() / determinant.sqrt())
        central = [
            sum(comb(p, j) * raw[j] * (-raw[1]) ** (p - j) for j in range(p + 1))
            for p in range(2, ORDER + 1)
        ]
        moments = enumerate([raw[1] - 1, *central], 1)
        return np.array([float(moment / Decimal(rate) ** p) for p, moment in moments])


def moments_of_sum(terms: Array) -> Array:
    """Return the mean and central moments of a sum of independent terms, from theirs."""
    total = np.eye(ORDER + 1)[0]
    for term in terms:
        central = np.concatenate([[1.0, 0.0], term[1:]])
        total = np.array(
            [
                sum(comb(p, j) * total[j] * central[p - j] for j in range(p + 1))
                for p in range(ORDER + 1)
            ]
        )
    return np.concatenate([[terms[:, 0].sum()], total[2:]])


def gaussian_moments() -> Array:
    """Return the mean and central moments of a standard normal variable."""
    return np.array([0.0 if p % 2 else np.prod(np.arange(1.0, p, 2)) for p in range(1, ORDER + 1)])
