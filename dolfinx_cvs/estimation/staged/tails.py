"""What failure probabilities and quantiles share: they rest on the tails of some scores."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from dolfinx_cvs._typing import Array
from dolfinx_cvs.estimation.staged import search
from dolfinx_cvs.estimation.staged.quantity import (
    Answer,
    Placed,
    Quantity,
    R,
    Setting,
    Solves,
    Stage,
)
from dolfinx_cvs.estimation.staged.tail_stage import TailStage, Target
from dolfinx_cvs.inputs.nets import REPLICATES, ScrambledSobol
from dolfinx_cvs.statistics.exceedance import NEIGHBOURS, Distribution
from dolfinx_cvs.statistics.power_sums import nonzero

# A draw is a suspect if it is in a tail this rare, and the cheap model falls short of that tail by
# so many times its median misfit.
SUSPECT_TAIL, SUSPECT_MISFITS = 0.02, 6.0
# It counts if the cheap model takes it for so many times likelier than the tail, and it is within
# this multiple of the other draws' distance from the origin. It is grave, however far out, if that
# puts it about half way: at this power of the tail.
SUSPECT_RANK, REMOTE, GRAVE_POWER = 1.5, 1.3, 1 / 3
GRAVE_RANK = 10.0  # the same for an exploring draw within that distance
# Of the way from the median to a threshold: the misfit of a trusted control, and the shortfall that
# makes a grave suspect of an exploring draw if it does not fail.
TRUSTED_MISFIT, NEAR_MISS = 0.1, 0.5
UNKNOWN_TAIL = 1e-4  # assumed of a threshold before anything has been solved
DOUBT = (
    "far from the known failure regions, {count} solves came much nearer to failing than the cheap "
    "model has them, or failed. It may have missed a region, which the error bar does not cover; "
    "try a larger budget, a tighter tolerance or other controls"
)


class TailQuantity(Quantity[R]):
    """A quantity that rests on the tails of scores, which are functions of the response."""

    targets: Sequence[Target] = ()
    side_targets: Sequence[Target] = ()
    wants_all_between = False
    has_regions = True

    @abstractmethod
    def scores(self, responses: Array, units: Array) -> Array:
        """Return the scores, given a scale for each output."""

    @property
    def smallest(self) -> int:
        """Those from which the misfit is judged."""
        return NEIGHBOURS

    @property
    def usual(self) -> int:
        """Enough for one in a few to be on the wrong side, and some more for further targets."""
        return 16 * (2 + int(np.sqrt(len(self.targets))))

    def exploration(self, seed: int, dimension: int, has_base: bool, most: float) -> Placed | None:
        """Return draws of all widths, from plain to wide."""
        if has_base:
            return None
        count = int(min(np.clip(2 * dimension + 32, 96, 512), most))
        z = ScrambledSobol(seed, "exploration", dimension + 1)(0, REPLICATES * count)[::REPLICATES]
        rarest = min(
            min(t.level, 1 - t.level) if t.level > 0 else UNKNOWN_TAIL for t in self.targets
        )
        width = search.wide_width(rarest)
        theta = z[:, 1:] * (1 + (width - 1) * ndtr(z[:, :1]))
        return Placed.for_training(
            theta, search.covering([], dimension).weights(theta), exploring=True
        )

    def relevance(self, solves: Solves, answer: Answer | None) -> Array:
        """Weigh the solves that are near a threshold, and no further out than it."""
        if answer is None:
            return np.ones(len(solves.theta))
        units, marks = answer.details["units"], answer.details["marks"]
        scores, radii = self.scores(solves.values, units), np.linalg.norm(solves.theta, axis=1)
        distances = [
            np.abs(scores[:, column] - mark) / nonzero(max(abs(mark - median) / 3, spread / 2))
            for column, mark, median, spread in marks
        ]
        usual = np.quantile(radii[~solves.exploring | solves.exploring.all()], 0.75)
        remote = np.minimum(usual / np.maximum(radii, usual), 1.0) ** 8
        return np.maximum(remote / (1 + np.minimum(np.min(distances, axis=0), 1e3) ** 2), 1e-6)

    def begin(self, setting: Setting) -> Stage:
        """Search the cheap model."""
        return TailStage(self, setting)

    def distributions(
        self, integrals: Mapping[str, Array], placed: Placed, values: Array
    ) -> list[Distribution]:
        """Return that of each score that has targets."""
        cheap, true = (self.scores(v, integrals["units"]) for v in (placed.cheap, values))
        each = integrals["integrated"] / REPLICATES
        return [
            Distribution(
                integrals[f"grid {k}"],
                integrals[f"sums {k}"] / each,
                cheap[:, k],
                true[:, k],
                placed.weights,
                placed.exploring,
            )
            for k in range(self.targets[-1].column + 1)
        ]

    def examined(
        self, answer: Answer, found: list[Distribution], marks: Array, placed: Placed, units: Array
    ) -> Answer:
        """Add the suspects and the details, given the threshold that each target has come to."""
        is_suspect, is_grave = np.zeros((2, len(placed)), dtype=bool)
        radii, deciding = (
            np.linalg.norm(placed.theta, axis=1),
            ~placed.exploring | placed.exploring.all(),
        )
        is_near, described = radii < REMOTE * np.quantile(radii[deciding], 0.75), []
        is_trusted = True
        for target, mark in zip(self.targets, marks):
            own, median = found[target.column], found[target.column].median
            described.append((target.column, mark, median, own.spread))
            sign = 1 if mark >= median else -1
            if (tail := own.cheap_tail(np.array([mark]), sign > 0)[0]) < SUSPECT_TAIL:
                true, cheap = (
                    np.clip(sign * (s - median) / nonzero(abs(mark - median)), 0, 1)
                    for s in (own.true, own.cheap)
                )
                is_trusted &= bool(np.abs(true - cheap).max() < TRUSTED_MISFIT)
                is_grave |= (true - cheap > NEAR_MISS) & placed.exploring
                missed = sign * (own.true - own.cheap)
                is_wrong = ((own.true > mark) == (sign > 0)) & (sign * own.cheap < sign * mark)
                is_wrong &= missed > SUSPECT_MISFITS * np.median(np.abs(missed[deciding]))
                rank = own.cheap_tail(np.nextafter(own.cheap, -sign * np.inf), sign > 0)
                is_grave |= is_wrong & is_near & placed.exploring & (rank > GRAVE_RANK * tail)
                is_suspect |= is_wrong & is_near & (rank > SUSPECT_RANK * tail)
                is_grave |= is_wrong & (rank > max(tail, search.RAREST) ** GRAVE_POWER)
        return replace(
            answer,
            suspects=placed.theta[is_suspect | is_grave],
            doubt=DOUBT.format(count=is_grave.sum()) * bool(is_grave.any()),
            is_trusted=is_trusted,
            details={"units": units, "marks": described, "distributions": found},
        )
