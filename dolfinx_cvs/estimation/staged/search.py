"""Finding every region in which a cheap model's score is beyond a threshold.

Subset simulation, after Au and Beck, climbs to the regions. The cross-entropy method then fits a
mixture to them on independent draws, some of them wide enough to meet a region that the climb lost.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import ndtr, ndtri

from dolfinx_cvs._typing import Array
from dolfinx_cvs.inputs.mixture import Mixture, spread_out
from dolfinx_cvs.models.capabilities import DIFFERENCE_STEP
from dolfinx_cvs.statistics.power_sums import nonzero

Scores: TypeAlias = Callable[[Array], Array]
"""Takes draws to their scores, shape ``(draws, columns)``."""

CHAIN = 5  # states of a Markov chain; each rung of the climb is as many times rarer than the last
ACCEPTANCE = 0.4  # of its steps, at which it moves fastest
RAREST = 1e-15  # eight standard deviations out, where the inputs' laws are seldom meant to hold
FEWEST_BEYOND = 20  # draws, to fit a mixture to
PLAIN_SHARE, WIDE_SHARE = 0.1, 0.2  # of a mixture; the first bounds the weights by ten
# A wide draw passes a plane as far out as the known regions one time in ten, in any dimension.
WIDE_REACH, WIDEST = 1.3, 3.5
# Beyond so many variables, a few hundred draws do not tell a mean, and gradients do: at so many
# draws, and then at the means that they give.
FEW_VARIABLES, MOST_LINES, LINE_STEPS = 16, 6, 3
NEAREST_STEPS, NEAR_ENOUGH = 30, 1e-3  # each step halves the distance to a design point


@dataclass(frozen=True)
class Aim:
    """The event that ``sign`` times a score exceeds ``sign`` times a threshold.

    Attributes:
        column: Of the score.
        sign: 1 or -1.
        threshold: One that the cheap model reaches.
        probability: A rough one.
        mixture: A density to draw the event from.
        share: Of the draws, beside the other aims.
        is_exact: Whether only what is beyond this very threshold is wanted of its draws.
    """

    column: int
    sign: int
    threshold: float
    probability: float
    mixture: Mixture
    share: float = 1.0
    is_exact: bool = True


class Rung(NamedTuple):
    """A threshold, its rough probability, and draws beyond it."""

    threshold: float
    probability: float
    theta: Array


@dataclass(frozen=True)
class Climb:
    """Subset simulation in one tail of one score."""

    scores: Scores
    column: int
    sign: int
    generator: np.random.Generator

    def rungs(
        self, theta: Array, scores: Array, threshold: float, probability: float
    ) -> list[Rung]:
        """Return the rungs from plain draws to a threshold, or to a probability."""
        values, reached, step = self.sign * scores[:, self.column], 1.0, 0.5
        threshold, probability, rungs = (
            self.sign * threshold,
            max(probability, RAREST),
            list[Rung](),
        )
        while True:
            share = max(1 / CHAIN, probability / reached)
            level = min(np.quantile(values, 1 - share, method="lower"), threshold)
            if level == values.max():  # an atom, as of a count
                level = values[values < level].max(initial=-np.inf)
            beyond = values > level
            if beyond.all():
                return rungs
            reached *= beyond.mean()
            rungs.append(Rung(self.sign * level, reached, theta[beyond]))
            if level == threshold or share > 1 / CHAIN or reached <= probability:
                return rungs
            rows = np.resize(
                self.generator.permutation(np.flatnonzero(beyond)), len(theta) // CHAIN
            )
            theta, values, step = self._chains(theta[rows], values[rows], level, step)

    def aim(self, rung: Rung, share: float, is_exact: bool) -> Aim:
        """Return the aim at a rung."""
        score = partial(_score, self.scores, self.column, self.sign)
        mixture = _mixture(score, rung.theta, np.ones(len(rung.theta)))
        return Aim(
            self.column, self.sign, rung.threshold, rung.probability, mixture, share, is_exact
        )

    def _chains(
        self, theta: Array, values: Array, level: float, step: float
    ) -> tuple[Array, Array, float]:
        """Move draws by steps that keep the normal law, but not to under a level."""
        states = [(theta, values)]
        for _ in range(CHAIN - 1):
            moved = np.sqrt(1 - step**2) * theta + step * self.generator.standard_normal(
                theta.shape
            )
            found = self.sign * self.scores(moved)[:, self.column]
            accepted = found > level
            theta, values = (
                np.where(accepted[:, None], moved, theta),
                np.where(accepted, found, values),
            )
            states.append((theta, values))
            step = min(step * np.exp(accepted.mean() - ACCEPTANCE), 1.0)
        theta, values = map(np.concatenate, zip(*states))
        return theta, values, step


def wide_width(probability: float) -> float:
    """Return the width of the draws that look for other regions as rare as this."""
    return float(np.clip(-ndtri(max(probability, RAREST)) / WIDE_REACH, WIDE_REACH, WIDEST))


def covering(aims: Sequence[Aim], dimension: int, leads: Array | None = None) -> Mixture:
    """Return the mixture of a plain normal, a wide one, the aims and any leads, in that order."""
    origin = np.zeros((1, dimension))
    width = wide_width(min((aim.probability for aim in aims), default=RAREST))
    unit = (1 - PLAIN_SHARE - WIDE_SHARE) / (sum(aim.share for aim in aims) or 1.0)
    normals = [(PLAIN_SHARE, Mixture.around(origin)), (WIDE_SHARE, Mixture.around(origin, width))]
    others = [] if leads is None else [(WIDE_SHARE, Mixture.around(leads))]
    parts = ((unit * a.share, a.mixture if a.is_exact else a.mixture.deepened()) for a in aims)
    return Mixture.joined([*normals, *parts, *others])


def refined(aim: Aim, of: Scores, theta: Array, scores: Array, weights: Array, blur: float) -> Aim:
    """Fit an aim anew to weighted draws, of which those within ``blur`` of it may be beyond it."""
    excess = aim.sign * (scores[:, aim.column] - aim.threshold)
    chances = ndtr(excess / blur) if blur else 1.0 * (excess > 0)
    rows = np.flatnonzero((masses := weights * chances) > 1e-4 * masses.max(initial=0.0))
    if len(rows) < FEWEST_BEYOND:
        return aim
    # The few draws in a region that is new would take all the weight.
    masses = np.minimum(masses[rows], np.quantile(masses[rows], 1 - len(rows) ** -0.5))
    score = partial(_score, of, aim.column, aim.sign)
    return replace(aim, mixture=_mixture(score, theta[rows], masses))


def _score(scores: Scores, column: int, sign: int, theta: Array) -> Array:
    return sign * scores(theta)[:, column]


def _mixture(score: Callable[[Array], Array], theta: Array, weights: Array) -> Mixture:
    """Fit a mixture to weighted draws; with many variables, along the score's gradients."""
    if theta.shape[1] > FEW_VARIABLES:
        points = spread_out(theta, weights, MOST_LINES)
        for _ in range(LINE_STEPS):
            lines = np.array([_ascent(score, point)[1] for point in points])
            if not lines.any(axis=1).all():
                break
            mixture = Mixture.along(lines, theta, weights)
            points = mixture.means
        else:
            return mixture
    return Mixture.fitted(theta, weights)


def _ascent(score: Callable[[Array], Array], theta: Array) -> tuple[float, Array, float]:
    """Return a score, the direction of its gradient, and its slope there; zeros if it is flat."""
    values = score(theta + DIFFERENCE_STEP * np.eye(len(theta) + 1, len(theta), -1))
    slopes = (values[1:] - values[0]) / DIFFERENCE_STEP
    direction = slopes / nonzero(np.abs(slopes).max())
    direction /= nonzero(np.linalg.norm(direction))
    return values[0], direction, direction @ slopes


def towards_origin(margin: Callable[[Array], Array], theta: Array) -> tuple[Array, bool]:
    """Follow the surface where a margin is zero, by Rackwitz and Fiessler's iteration.

    Returns:
        Its point that is nearer to the origin than those around, and whether that was reached.
    """
    for _ in range(NEAREST_STEPS):
        value, normal, slope = _ascent(margin, theta)
        if not slope:
            break
        across = theta - normal * (normal @ theta)
        # Whole steps along a strongly curved surface would circle about the point.
        step = -normal * value / slope - across / 2
        if (length := np.linalg.norm(step)) < NEAR_ENOUGH:
            return theta + step, True
        theta = theta + step * min(1.0, 2 / length)
    return theta, False
