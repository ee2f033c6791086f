"""Nataf's relation between the correlation of two normal variables and that of their images.

If ``f`` has the share ``e_n`` of its variance in the Hermite polynomial of degree ``n``, normal
variables with the correlation ``r`` give values of ``f`` with the correlation ``sum e_n r**n``.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import hermite_e, polynomial
from scipy.special import erfc

from dolfinx_cvs._typing import Array

REACH = 8.0  # standard deviations; a probability nearer to one is not a double
# Twenty terms serve a smooth law, and define the fields of stored runs. They are replaced only
# where they miss a correlation by more than this, as they do for a law with jumps.
SHORT_SERIES_ERROR = 0.005
LONG_SERIES = 400  # leaves 3% of a jump's variance to the closed form of the rest
ATTAINED = 1e-6  # the accuracy of the sums over the grid


def nataf_table(f: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Return correlations of ``f(z)``, rising from 0 to 1, and the normal ones that give them."""
    gaussian = np.linspace(0.0, 1.0, 2001)
    short = _short_series(f, gaussian)
    # With jumps, the relation is steep near one.
    crowded = np.sin(gaussian * np.pi / 2)
    long = _long_series(f, crowded)
    if np.abs(np.interp(crowded, gaussian, short) - long).max() <= SHORT_SERIES_ERROR:
        return short, gaussian
    return long, crowded


def _short_series(f: Callable[[Array], Array], gaussian: Array) -> Array:
    z, weights = hermite_e.hermegauss(48)
    hermite = hermite_e.hermevander(z, 20)[:, 1:]
    values = f(np.clip(z, -REACH, REACH))
    energy = (weights * values / np.abs(values).max() @ hermite) ** 2 / (weights @ hermite**2)
    return np.asarray(polynomial.polyval(gaussian, [0, *energy / energy.sum()]))


def _long_series(f: Callable[[Array], Array], gaussian: Array) -> Array:
    energy = _hermite_coefficients(f) ** 2
    # Beyond these terms the energy of a jump falls as n**-1.5, which has a closed sum.
    x = -LONG_SERIES * np.log(np.maximum(gaussian, 1e-3))
    rest = np.exp(-np.minimum(x, 200.0)) - np.sqrt(np.pi * x) * erfc(np.sqrt(x))
    return np.asarray(polynomial.polyval(gaussian, energy) + (1 - energy.sum()) * rest)


def gaussian_between(
    f: Callable[[Array], Array], g: Callable[[Array], Array], target: float
) -> float:
    """Return the correlation of two normal variables whose images have the ``target``."""
    from scipy.optimize import brentq  # slow to import

    series = _hermite_coefficients(f) * _hermite_coefficients(g)
    weights = _normal_grid()[1]
    a, b = _standardised(f), _standardised(g)
    ends = {-1.0: float(weights @ (a * b[::-1])), 1.0: float(weights @ (a * b))}
    if not ends[-1.0] - ATTAINED <= target <= ends[1.0] + ATTAINED:
        raise ValueError(
            f"their marginals allow {ends[-1.0]:.3f} to {ends[1.0]:.3f}, not {target:g}"
        )

    def excess(r: float) -> float:
        return float(ends.get(r, polynomial.polyval(r, series)) - target)

    for end, reached in ends.items():
        if abs(target - reached) <= ATTAINED:
            return end
    return float(brentq(excess, -1.0, 1.0))


def _normal_grid() -> tuple[Array, Array]:
    z = np.linspace(-REACH, REACH, 4097)
    weights = np.exp(-(z**2) / 2)
    return z, weights / weights.sum()


def _standardised(f: Callable[[Array], Array]) -> Array:
    z, weights = _normal_grid()
    values = f(z) - f(np.zeros(1))
    values = values / np.abs(values).max()
    values -= weights @ values
    return np.asarray(values / np.sqrt(weights @ values**2))


def _hermite_coefficients(f: Callable[[Array], Array]) -> Array:
    """Return those of the standardised ``f``, from its increments, which see any jump."""
    z = _normal_grid()[0]
    z = (z[1:] + z[:-1]) / 2
    steps = np.diff(_standardised(f)) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    coefficients, before, hermite = np.zeros(LONG_SERIES + 1), np.zeros_like(z), np.ones_like(z)
    for n in range(1, LONG_SERIES + 1):
        coefficients[n] = steps @ hermite / np.sqrt(n)
        before, hermite = hermite, (z * hermite - np.sqrt(n - 1) * before) / np.sqrt(n)
    return coefficients / max(float(np.linalg.norm(coefficients)), 1.0)
