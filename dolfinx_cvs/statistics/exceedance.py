"""Tail probabilities and quantiles of one score: a cheap model's, corrected by a few solves.

The probability beyond ``x`` is the cheap model's, from many weighted draws, plus the weighted mean
over the solves of the difference between the two models' indicators. Both parts are unbiased.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from dolfinx_cvs._typing import Array
from dolfinx_cvs.statistics.error_bars import Z95, student_factor

# Of the grid, as standard normal quantiles. Interpolation is then right to 0.1% at 1e-7.
GRID_LEVELS = ndtr(np.arange(-8.5, 0.0, 0.02))
NEIGHBOURS = 16  # solves, from which the misfit and the weight near a threshold are judged
STRETCH = 2  # solves on either side of a score, which tell how densely they lie there
# Solves on which the models disagree are a count, and so few that one of two more is in the bar.
UNSEEN_DISAGREEMENTS = 2.0


def weight_beyond(scores: Array, weights: Array, x: Array, upper: bool) -> Array:
    """Return the weights above each ``x``, or else at and below it, summed from the far end."""
    order = np.argsort(scores)
    places, start = np.searchsorted(scores[order], x, side="right"), np.zeros(1)
    if upper:
        return np.concatenate([np.cumsum(weights[order[::-1]])[::-1], start])[places]
    return np.concatenate([start, np.cumsum(weights[order])])[places]


def grid_for(scores: Array, weights: Array, thresholds: Array) -> Array:
    """Return the thresholds, and scores that are evenly spaced in both tails."""
    order = np.argsort(scores)
    points = [scores[order[[0, -1]]]]
    for rows in (order, order[::-1]):
        reached = np.log(np.cumsum(weights[rows]) / len(rows) + np.finfo(float).tiny)
        points.append(np.interp(np.log(GRID_LEVELS), reached, scores[rows]))
    grid, ordered = np.unique(np.concatenate(points)), scores[order]
    is_atom = np.searchsorted(ordered, grid, "right") - np.searchsorted(ordered, grid) > 1
    is_atom[0] = True
    return np.unique(np.concatenate([grid, np.nextafter(grid[is_atom], -np.inf), thresholds]))


def tail_sums(grid: Array, scores: Array, weights: Array, replicates: int) -> Array:
    """Return the weights in the lower and the upper tail, shape ``(2, replicates, grid)``."""
    cells = np.searchsorted(grid, scores) + (len(grid) + 1) * (np.arange(len(scores)) % replicates)
    sums = np.bincount(cells, weights, replicates * (len(grid) + 1)).reshape(replicates, -1)
    return np.array([sums.cumsum(axis=1)[:, :-1], sums[:, ::-1].cumsum(axis=1)[:, -2::-1]])


@dataclass(frozen=True)
class Tail:
    """Probabilities, and the variances that the solves and the cheap model's draws give them."""

    value: Array
    from_solves: Array
    from_integration: Array

    @property
    def error(self) -> Array:
        """The standard error."""
        return np.sqrt(self.from_solves + self.from_integration)


@dataclass(frozen=True)
class Distribution:
    """The estimated distribution of a score.

    Attributes:
        grid: Increasing scores.
        tails: The cheap model's probabilities on it, as :func:`tail_sums` arranges them.
        cheap: The cheap model's scores for the draws that were solved.
        true: Their true scores.
        weights: Theirs, such that weighted means are unbiased.
        exploring: Which of them were drawn to look around, and so tell little of their neighbours.
    """

    grid: Array
    tails: Array
    cheap: Array
    true: Array
    weights: Array
    exploring: Array

    @property
    def median(self) -> float:
        """That of the cheap model."""
        lower, upper = self.tails.mean(axis=1)
        return float(self.grid[np.argmax(lower >= upper)])

    @property
    def spread(self) -> float:
        """The distance between the cheap model's quartiles."""
        return float(np.ptp(np.interp([0.25, 0.75], self.tails[0].mean(axis=0), self.grid)))

    def cheap_tail(self, x: Array, upper: bool = True) -> Array:
        """Return the cheap model's own probabilities."""
        return np.asarray(self._cheap(x, upper).mean(axis=0))

    def probability(self, x: Array, upper: bool) -> Tail:
        """Return the probability above each ``x``, or else at and below it, by the nearer tail."""
        tails = self.tail(x, upper), self.tail(x, not upper)
        lower, higher = self.cheap_tail(x, False), self.cheap_tail(x, True)
        is_nearer = (higher <= lower) == upper
        value = np.where(is_nearer, tails[0].value, 1 - tails[1].value)
        variances = ((t.from_solves, t.from_integration) for t in tails)
        return Tail(value, *np.where(is_nearer, *variances))

    def band(self, x: Array, upper: bool) -> Tail:
        """Return :meth:`probability` at scores for which no solve was placed.

        There may be long stretches without any, in which nothing checks the cheap model.
        """
        found, order = self.probability(x, upper), np.argsort(self.cheap)
        deciding = self.cheap[order][self._is_deciding[order]]
        ends = np.pad(deciding, STRETCH, constant_values=(-np.inf, np.inf))
        first = np.searchsorted(deciding, x)
        per_solve = self._between(ends[first], ends[first + 2 * STRETCH - 1]) / (2 * STRETCH - 1)
        misfit = self._misfit(self._neighbours(order, x))
        unchecked = np.minimum(per_solve, self._between(x - misfit, x + misfit) / 2)
        return replace(found, from_solves=np.maximum(found.from_solves, unchecked**2))

    def tail(self, x: Array, upper: bool) -> Tail:
        """Return the same by that tail itself, which keeps the digits of a small probability."""
        replicates, size = self._cheap(x, upper), len(self.true)
        ends = np.maximum(self.true, self.cheap), np.minimum(self.true, self.cheap)
        wide, narrow = (weight_beyond(e, self.weights**2, x, upper) for e in ends)
        scatter = np.abs(wide - narrow) / size**2
        true, cheap = (weight_beyond(s, self.weights, x, upper) for s in (self.true, self.cheap))
        value, count = replicates.mean(axis=0) + (true - cheap) / size, len(replicates)
        integration = replicates.var(axis=0, ddof=1) / count * student_factor(np.array(count - 1))
        return Tail(value, scatter + self._unseen(x, upper, value) ** 2, integration)

    def quantile(self, level: float) -> tuple[float, float, Tail]:
        """Return a quantile, its standard error by Woodruff's method, and its tail."""
        from scipy.optimize import isotonic_regression  # slow to import

        upper = level > 0.5
        wanted = 1 - level if upper else level
        values, counts = np.unique(self.true, return_counts=True)
        if counts.max() > 1:  # the tail jumps at the values that the response takes
            x = np.unique([*self.grid, *values, *np.nextafter(values, -np.inf)])
        else:
            x = np.unique([*self.grid, *values[(values < self.grid[0]) | (values > self.grid[-1])]])
        # The correction makes the tail ragged, most of all where it is least sure.
        x = x[::-1] if upper else x
        ragged = self.tail(x, upper)
        tail = isotonic_regression(ragged.value, weights=1 / (ragged.error + 1e-6 * wanted) ** 2).x
        value = np.interp(wanted, tail, x)
        if (above := np.nextafter(value, np.inf)) in values:
            value = above

        def ends(error: float) -> Array:
            return np.interp(
                [max(wanted - Z95 * error, wanted / 10), wanted + Z95 * error], tail, x
            )

        # The error jumps at each solve, so it is averaged over the interval.
        low, high = ends(self.tail(np.array([value]), upper).error[0]).tolist()
        near = self.tail(np.linspace(low, high, 9), upper)
        there = Tail(
            *map(np.array, (wanted, near.from_solves.mean(), near.from_integration.mean()))
        )
        width = np.ptp(ends(float(there.error)))
        is_one_atom = width <= 2 * np.spacing(abs(value))
        return float(value), 0.0 if is_one_atom else float(width) / (2 * Z95), there

    @property
    def _is_deciding(self) -> Array:
        return np.asarray(~self.exploring | self.exploring.all())

    def _cheap(self, x: Array, upper: bool) -> Array:
        return np.array([np.interp(x, self.grid, row) for row in self.tails[int(upper)]])

    def _between(self, low: Array, high: Array) -> Array:
        """Return the cheap model's probability of an interval, by the nearer tail."""
        (below, under), (above, over) = (
            [self.cheap_tail(end, upper) for end in (low, high)] for upper in (False, True)
        )
        return np.where(under < above, under - below, above - over)

    def _neighbours(self, rows: Array, x: Array) -> Array:
        """Return those around each ``x``, of solves that are in the order of their cheap scores."""
        count = min(NEIGHBOURS, len(rows))
        first = np.clip(np.searchsorted(self.cheap[rows], x) - count // 2, 0, len(rows) - count)
        return np.asarray(rows[first[:, None] + np.arange(count)])

    def _misfit(self, neighbours: Array) -> Array:
        return np.asarray(np.sqrt(((self.true - self.cheap)[neighbours] ** 2).mean(axis=1)))

    def _unseen(self, x: Array, upper: bool, value: Array) -> Array:
        """Return the error from disagreements that no solve has met.

        They cannot exceed what the cheap model has within its misfit of ``x``.
        """
        rows = np.flatnonzero(self._is_deciding)
        near = self._neighbours(rows[np.argsort(self.cheap[rows])], x)
        # Those further from a threshold have larger weights, and are seldom on its wrong side.
        counted = (
            np.sqrt(UNSEEN_DISAGREEMENTS)
            * np.quantile(self.weights[near], 0.3, axis=1)
            / len(self.true)
        )
        misfit = self._misfit(near)
        below, above = (self.cheap_tail(x + sign * misfit, upper) for sign in (-1, 1))
        return np.where(value > 0, np.minimum(counted, np.abs(above - below) / 2), counted)
