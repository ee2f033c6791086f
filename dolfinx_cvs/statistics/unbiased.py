"""Generated unbiased estimators of central moments and of their covariances.

A product of central co-moments of ``(x, y)`` expands into products of raw moments. The unbiased
estimator of a product of ``r`` raw moments is a sum over ``r`` distinct samples, divided by
``n (n - 1) ... (n - r + 1)``, and that sum is a polynomial in power sums. This yields every
h-statistic and polyache. The coefficients are exact rationals, so the cancellation between
``h_p h_q`` and the polyache costs no digits however large ``n`` is.
"""

from collections import Counter, defaultdict
from collections.abc import Callable
from fractions import Fraction
from functools import cache, lru_cache
from itertools import product
from math import comb, perm, prod
from typing import Any, TypeAlias

Power: TypeAlias = tuple[int, int]
Monomial: TypeAlias = tuple[Power, ...]
Polynomial: TypeAlias = dict[Monomial, Fraction]
"""Coefficients of products of the sample's central co-moments ``mean(dx**a * dy**b)``."""


@cache
def _distinct_sum(factors: Monomial) -> dict[Monomial, int]:
    """Express the sum over distinct samples, one per factor, in centred power sums."""
    if not factors:
        return {(): 1}
    *others, (a, b) = factors
    terms: Counter[Monomial] = Counter()
    if a + b > 1:  # centred sums of first powers vanish
        for monomial, coefficient in _distinct_sum(tuple(others)).items():
            terms[tuple(sorted((*monomial, (a, b))))] += coefficient
    for i, (c, d) in enumerate(others):  # take out where the last sample repeats another
        merged = (*others[:i], (a + c, b + d), *others[i + 1 :])
        terms.subtract(_distinct_sum(tuple(sorted(merged))))
    return {monomial: coefficient for monomial, coefficient in terms.items() if coefficient}


def _in_raw_moments(order: int) -> list[tuple[int, list[int]]]:
    """Expand a moment into coefficients and the orders of the raw moments they multiply."""
    if order < 2:
        return [(1, [1] * order)]
    return [
        ((-1) ** (order - j) * comb(order, j), [1] * (order - j) + ([j] if j else []))
        for j in range(order + 1)
    ]


@lru_cache(maxsize=4096)
def polyache(p: int, q: int, n: int) -> Polynomial:
    """Return the unbiased estimator of ``mu_p(x) mu_q(y)``; ``q = 0`` gives the h-statistic."""
    numerators: Counter[Monomial] = Counter()
    for (c, of_x), (d, of_y) in product(_in_raw_moments(p), _in_raw_moments(q)):
        factors = tuple(sorted([(a, 0) for a in of_x] + [(0, b) for b in of_y]))
        weight = c * d * perm(n - len(factors), p + q - len(factors))
        for monomial, coefficient in _distinct_sum(factors).items():
            numerators[monomial] += weight * coefficient * n ** len(monomial)
    return {monomial: Fraction(top, perm(n, p + q)) for monomial, top in numerators.items()}


@lru_cache(maxsize=4096)
def covariance(p: int, q: int, n: int) -> Polynomial:
    """Return the unbiased estimator of ``Cov(h_p(x), h_q(y))``, which needs ``n >= p + q``."""
    terms: Polynomial = defaultdict(Fraction)
    for (left, c), (right, d) in product(polyache(p, 0, n).items(), polyache(0, q, n).items()):
        terms[tuple(sorted(left + right))] += c * d
    for monomial, coefficient in polyache(p, q, n).items():
        terms[monomial] -= coefficient
    return dict(terms)


def evaluate(
    polynomial: Polynomial, co_moment: Callable[[int, int], Any], number: type = float
) -> Any:
    """Evaluate an estimator on ``co_moment(a, b)``, with coefficients of type ``number``."""
    return sum(
        number(coefficient) * prod(co_moment(*power) for power in monomial)
        for monomial, coefficient in polynomial.items()
    )
