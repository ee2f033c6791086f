"""A stage that aims at the tails of some scores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri

from dolfinx_cvs._typing import Array
from dolfinx_cvs.estimation.staged import search
from dolfinx_cvs.estimation.staged.placing import (
    BESIDE,
    chances_near,
    chosen,
    weighted_quantile,
    with_steep_parts,
)
from dolfinx_cvs.estimation.staged.quantity import Placed, Setting, Stage
from dolfinx_cvs.estimation.staged.search import Aim, Climb
from dolfinx_cvs.inputs.draws import entropy
from dolfinx_cvs.inputs.mixture import SAME_REGION
from dolfinx_cvs.inputs.nets import REPLICATES, ScrambledSobol
from dolfinx_cvs.statistics.exceedance import grid_for, tail_sums

# Draws of the cheap model: on each rung of a climb, with a control and with a surrogate alone; for
# each fit of the mixture; and among which the solves of a round are chosen, at least and for each.
CLIMBERS, SURROGATE_CLIMBERS, REFINING, POOL, POOL_PER_SOLVE = 600, 2500, 2048, 4096, 32
VALUES_AT_ONCE = 2**22
EXPLORING, FIRST_EXPLORING = 0.25, 0.55  # of a round's solves; the second where little is known
MOST_EXPLORING = 64  # and a twentieth of a round; so many miss a region once in a thousand times
# Exploring draws lie between these multiples of the reliability index, where dimensions allow.
# Those nearer in, or in a known region, are taken this seldom.
NEAREST, FURTHEST, SELDOM = 0.9, 1.4, 0.1
MISFIT_SOLVES = 40  # nearest to a threshold, which give the misfit there to a ninth
NEGLIGIBLE = 1e-3  # of the probability of a series system, for a mode to need no draws of its own
BETWEEN_SHARE = 0.3  # of the furthest aim's draws, for a nearer one, which plain draws reach too
REACH, WHOLE_REACH = 1.5, 20.0  # of the solves about a threshold, in logarithms of the probability
# Draws near suspects are pulled in by this factor, stage after stage. They go on finding suspects
# only in a region that is about as likely as the known ones.
PULL, MOST_STARTS = 0.75, 4
STAKE, LEAST_STAKED = 0.05, 1e-9  # of a probability, which counts as at least the second number


@dataclass(frozen=True)
class Target:
    """A threshold of a score, or else the probability of a score at or under it."""

    column: int
    threshold: float = np.nan
    level: float = np.nan


class Tails(Protocol):
    """What is asked about some scores.

    Attributes:
        targets: What the solves are placed for.
        side_targets: What else the search must reach.
        wants_all_between: Whether the whole distribution, out to the targets, is of interest.
    """

    targets: Sequence[Target]
    side_targets: Sequence[Target]
    wants_all_between: bool

    def scores(self, responses: Array, units: Array) -> Array:
        """Return the scores, given a scale for each output."""


class _Mark(NamedTuple):
    """A target as the cheap model reaches it; ``tail`` is NaN unless it is a quantile."""

    column: int
    threshold: float
    sign: int
    tail: float


class TailStage(Stage):
    """Draws the cheap model's tails from a mixture, and solves where its verdict is least sure."""

    def __init__(self, quantity: Tails, setting: Setting) -> None:
        self._quantity, self.setting = quantity, setting
        self._dimension = dimension = setting.solves.theta.shape[1]
        generator = self._generator("search")
        plain = generator.standard_normal(
            (CLIMBERS if setting.cheap.base else SURROGATE_CLIMBERS, dimension)
        )
        responses = setting.cheap(plain[:CLIMBERS])
        spreads = (responses - responses[0]).std(axis=0)
        # An output that is fixed, as on a Dirichlet boundary, is very far from any threshold.
        self._units = np.where(
            spreads > 0, spreads, 1e-9 * spreads.min(where=spreads > 0, initial=1.0)
        )
        self._aims, self._marks = self._climbed(plain, generator)
        self._misfits = [self._misfit(mark.column, mark.threshold) for mark in self._marks]
        self._leads = self._followed(np.vstack([setting.suspects, self._unexplained()]))
        for _ in range(1 if setting.cheap.base else 2):
            self._refine(generator)

        self._mixture = search.covering(self._aims, dimension, self._leads)
        self._known = len(self._mixture.shares) - (0 if self._leads is None else len(self._leads))
        self._points = ScrambledSobol(setting.seed, setting.stream("draws"), dimension + 1)
        self.integrals = {"units": self._units, "integrated": np.array(0)}

    def integrate(self, count: int) -> None:
        """Add to the sums in the tails."""
        step = REPLICATES * max(VALUES_AT_ONCE // (REPLICATES * (self._dimension + 64)), 1)
        for first in range(0, count, step):
            self._pool(min(step, count - first))

    def place(self, count: int) -> Placed:
        """Choose among further draws of the cheap model."""
        generator = self._generator(f"choice after {self.integrals['integrated']} draws")
        most = max(VALUES_AT_ONCE // (POOL_PER_SOLVE * self._dimension), POOL // POOL_PER_SOLVE)
        sizes = np.diff(np.linspace(0, count, 2 + (count - 1) // most).astype(int))
        return Placed.joined([self._placed(int(size), generator) for size in sizes])

    def design_point(self) -> Array | None:
        """Return the nearest point of the cheap model's failure surface."""
        target = max(self._quantity.targets, key=lambda target: target.threshold)
        if np.isnan(target.threshold):
            return None
        margin = partial(self._margin, 0, target.threshold)
        origin = np.zeros((1, self._dimension))
        if margin(origin)[0] > 0:
            return origin[0]
        last = {aim.column: aim.mixture.means for aim in self._aims if aim.sign > 0}
        ends = [
            search.towards_origin(margin, x)
            for x in _nearest(np.vstack([origin[:0], *last.values()]))
        ]
        return min((x for x, is_reached in ends if is_reached), key=np.linalg.norm, default=None)

    def _unexplained(self) -> Array:
        """Return the solves beyond a threshold that the others would put far short of it."""
        solves, predicted = self.setting.solves, self.setting.cheap.left_out
        is_missed = np.zeros(len(solves.theta), dtype=bool)
        if predicted is not None and not self.setting.cheap.is_close:
            true, cheap = (
                self._quantity.scores(v, self._units) for v in (solves.values, predicted)
            )
            for (k, threshold, sign, _), misfit in zip(self._marks, self._misfits):
                is_short = sign * (threshold - cheap[:, k]) > 2 * (misfit or 0.0)
                is_missed |= is_short & (sign * (true[:, k] - threshold) > 0)
        return solves.theta[is_missed & solves.exploring & (self.setting.cheap.base is None)]

    def _margin(self, column: int, threshold: float, theta: Array) -> Array:
        return self._scores(theta)[:, column] - threshold

    def _followed(self, suspects: Array) -> Array | None:
        """Return where to look next: nearer in than each suspect, and at its region's likeliest."""
        leads, old = list(PULL * _nearest(suspects)), _nearest(self.setting.old_suspects)
        known = search.covering(self._aims, self._dimension).means
        for i, suspect in enumerate([*old, *_nearest(suspects)]):
            scores = self._scores(suspect[None])[0]
            mark = max(self._marks, key=lambda m: m.sign * (scores[m.column] - m.threshold))
            margin = partial(self._margin, mark.column, mark.threshold)
            end = search.towards_origin(margin, suspect)[0]
            # A region that was once missed is watched until the search finds it by itself.
            is_new = i >= len(old) or ((known - end) ** 2).sum(axis=1).min() > SAME_REGION
            leads += [end] * bool(is_new and np.linalg.norm(end) < np.linalg.norm(suspect))
        return np.array(leads) if leads else None

    def _generator(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng(entropy(self.setting.seed, self.setting.stream(purpose)))

    def _scores(self, theta: Array) -> Array:
        step = max(VALUES_AT_ONCE // len(self._units), 1)
        blocks = (self.setting.cheap(theta[i : i + step]) for i in range(0, len(theta), step))
        return np.vstack([self._quantity.scores(block, self._units) for block in blocks])

    def _climbed(
        self, plain: Array, generator: np.random.Generator
    ) -> tuple[list[Aim], list[_Mark]]:
        """Return the aims, and a mark for each target."""
        quantity, scores = self._quantity, self._scores(plain)
        medians, aims, marks = np.median(scores, axis=0), list[Aim](), list[_Mark]()
        by_tail: dict[tuple[int, int], list[Target]] = {}
        for target in (*quantity.targets, *quantity.side_targets):
            is_upper = target.level > 0.5 or target.threshold >= medians[target.column]
            by_tail.setdefault((target.column, 1 if is_upper else -1), []).append(target)
        for (column, sign), targets in by_tail.items():
            thresholds = sign * np.array([target.threshold for target in targets])
            tails = np.array([min(target.level, 1 - target.level) for target in targets])
            furthest = sign * np.nan_to_num(thresholds.max(), nan=np.inf)
            climb = Climb(self._scores, column, sign, generator)
            rungs = climb.rungs(plain, scores, furthest, np.nan_to_num(tails.min()))
            levels = [sign * medians[column], *(sign * rung.threshold for rung in rungs)]
            probabilities = np.array([1.0, *(rung.probability for rung in rungs)])
            reached = np.interp(-np.log(tails), -np.log(probabilities), levels)
            reached = np.where(np.isnan(tails), np.minimum(thresholds, levels[-1]), reached)
            if targets[0] in quantity.targets:
                marks += [_Mark(column, sign * x, sign, tail) for x, tail in zip(reached, tails)]
            elif probabilities[-1] < NEGLIGIBLE * min((a.probability for a in aims), default=0):
                continue
            nearest = -np.inf if quantity.wants_all_between else reached.min()
            # Every other rung is near enough to those between.
            between = [rung for rung in rungs[-3::-2][::-1] if sign * rung.threshold >= nearest]
            aims += [climb.aim(rung, BETWEEN_SHARE, False) for rung in between]
            aims += [climb.aim(rung, 1.0, bool(np.ptp(thresholds) == 0)) for rung in rungs[-1:]]
        return aims, marks

    def _misfit(self, column: int, threshold: float) -> float | None:
        """Return the error of the cheap score on the solves that are nearest to a threshold."""
        solves, predicted = self.setting.solves, self.setting.cheap.left_out
        if predicted is None:
            return None
        true, cheap = (
            self._quantity.scores(v, self._units)[:, column] for v in (solves.values, predicted)
        )
        # Beside a jump, only the cheap score is ever near.
        distances = np.abs(
            np.clip(threshold, np.minimum(true, cheap), np.maximum(true, cheap)) - threshold
        )
        rows = np.lexsort([distances, solves.exploring])[:MISFIT_SOLVES]
        errors = np.abs(true - cheap)[rows]
        return float(np.sqrt((np.minimum(errors, np.quantile(errors, 0.97)) ** 2).mean()))

    def _refine(self, generator: np.random.Generator) -> None:
        mixture = search.covering(self._aims, self._dimension, self._leads)
        theta = mixture.draws(generator.standard_normal((REFINING, self._dimension + 1)))[0]
        drawn = self._scores, theta, self._scores(theta), mixture.weights(theta)
        self._aims = [
            search.refined(aim, *drawn, self._misfit(aim.column, aim.threshold) or 0.0)
            for aim in self._aims
        ]

    def _pool(self, count: int) -> tuple[Array, Array, Array, Array]:
        """Add draws to the integrals, and return them with their components, scores and weights."""
        integrals, done = self.integrals, int(self.integrals["integrated"])
        theta, components = self._mixture.draws(self._points(done, done + count))
        scores, weights = self._scores(theta), self._mixture.weights(theta)
        for k in range(self._quantity.targets[-1].column + 1):
            if not done:
                exact = [t.threshold for t in self._quantity.targets if np.isnan(t.level)]
                integrals[f"grid {k}"] = grid_for(scores[:, k], weights, np.array(exact))
            sums = tail_sums(integrals[f"grid {k}"], scores[:, k], weights, REPLICATES)
            integrals[f"sums {k}"] = integrals.get(f"sums {k}", 0.0) + sums
        integrals["integrated"] = np.array(done + count)
        return theta, components, scores, weights

    def _placed(self, count: int, generator: np.random.Generator) -> Placed:
        setting, reach = self.setting, WHOLE_REACH if self._quantity.wants_all_between else REACH
        theta, components, scores, weights = self._pool(max(POOL, POOL_PER_SOLVE * count))
        near, moved = [], None
        if setting.cheap.surrogate and not setting.cheap.is_close:
            radii = np.linalg.norm(theta, axis=1, keepdims=True)
            moved = self._scores(theta * (1 - BESIDE / radii))
        for mark, misfit in zip(self._marks, self._misfits):
            excess = mark.sign * (scores[:, mark.column] - mark.threshold)
            if not np.isnan(mark.tail):  # these draws tell a quantile far better than the climb
                excess -= weighted_quantile(excess, weights, mark.tail)
            near.append(chances_near(excess, weights, misfit, reach))
            if moved is not None:
                change = mark.sign * (moved - scores)[:, mark.column]
                near[-1] = with_steep_parts(near[-1], excess, change, weights, misfit or 0.0)
        deciding, exploring = np.mean(near, axis=0), self._exploring(theta, components, scores)
        has_explored = setting.cheap.surrogate and self._leads is None
        share = EXPLORING if has_explored else FIRST_EXPLORING
        wide = int(np.ceil(min(share * count, MOST_EXPLORING + count / 20)))
        parts = [(deciding, count - wide), (exploring, wide)]
        rows, factors, part = chosen(theta, parts, generator)
        rarest = max(min((aim.probability for aim in self._aims), default=1.0), LEAST_STAKED)
        weights = weights[rows] * factors
        return Placed(
            theta[rows],
            weights / (len(rows) * STAKE * rarest),
            part == 1,
            weights,
            setting.cheap(theta[rows]),
            np.full(len(rows), setting.number),
        )

    def _exploring(self, theta: Array, components: Array, scores: Array) -> Array:
        """Return chances for wide draws that could show a region, and for those near suspects."""
        rarest = min((aim.probability for aim in self._aims), default=search.RAREST)
        radii, index = np.linalg.norm(theta, axis=1), -ndtri(min(max(rarest, search.RAREST), 0.5))
        furthest = max(FURTHEST * index, search.wide_width(rarest) * np.sqrt(self._dimension))
        is_known = np.any([s * (scores[:, k] - t) > 0 for k, t, s, _ in self._marks], axis=0)
        wide = (components == 1) * np.where(is_known | (radii < NEAREST * index), SELDOM, 1.0)
        parts = [wide / (1 + (radii / furthest) ** 8), 1.0 * (components >= self._known)]
        return np.asarray(np.mean([part / part.sum() for part in parts if part.any()], axis=0))


def _nearest(theta: Array) -> Array:
    return theta[np.argsort(np.linalg.norm(theta, axis=1))[:MOST_STARTS]]
