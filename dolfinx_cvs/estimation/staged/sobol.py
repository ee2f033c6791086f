"""Sobol' indices: which input the variance comes from."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dolfinx_cvs._typing import Array, Comm
from dolfinx_cvs.estimation.goals import Goal
from dolfinx_cvs.estimation.staged.quantity import (
    Answer,
    Placed,
    Quantity,
    Setting,
    Solves,
    Stage,
    check_in_range,
)
from dolfinx_cvs.estimation.staged.start import run_stages
from dolfinx_cvs.inputs.mixture import Mixture
from dolfinx_cvs.inputs.nets import REPLICATES, ScrambledSobol
from dolfinx_cvs.inputs.widening import Widening
from dolfinx_cvs.models.comparison import varies
from dolfinx_cvs.models.model import Model
from dolfinx_cvs.models.responses import Layout
from dolfinx_cvs.results.estimate import Estimate
from dolfinx_cvs.results.staged import SobolIndices
from dolfinx_cvs.runtime.parallel import world
from dolfinx_cvs.sampling.session import RunOptions
from dolfinx_cvs.statistics import sensitivity
from dolfinx_cvs.statistics.power_sums import nonzero

DEFAULT_TOLERANCE = 0.01
FEWEST_BLOCKS = REPLICATES // 2
# The correction is skewed, so few blocks mostly underestimate its variance: by half at this number.
SKEWED_BLOCKS = 16
FIRST_INTEGRATED = 1024  # blocks, which give a smooth cheap model's indices to about 0.01
VALUES_AT_ONCE = 2**22
# The root of the sum of squares of the widths less one, for up to so many variables with tails. A
# variance comes from further out than a mean, and each block weighs two draws.
WIDENING, WIDENED_VARIABLES = 0.5, 16
# The first solves are of all widths up to this, so that they meet what happens once in a thousand.
TRAINING_WIDENING, TRAINING_WIDTHS = 2.0, 4


def sobol_indices(
    model: Model,
    *,
    atol: float | None = None,
    budget: float | None = None,
    controls: str | Sequence[Model | str] = "auto",
    seed: int | None = None,
    comm: Comm | None = None,
    store: str | os.PathLike[str] | None = None,
    max_time: float | None = None,
    on_failure: str = "stop",
    progress: bool | None = None,
) -> SobolIndices:
    """Estimate the share of the response's variance that each input causes. Collective.

    The first-order index is what knowing the input exactly would remove. The total index adds all
    that it causes together with others, so an input whose total index is small can be held fixed. A
    field or a correlated group counts as one input.

    Args:
        model: The high-fidelity model.
        atol: Run until every standard error is under this. The default is 0.01, unless a budget is
            given, which is then spent.
        budget: The most to spend, in high-fidelity solves, set-up included.
        controls: As for :func:`failure_probability`.
        seed: This and the next five are as for :func:`estimate`.
        comm: The ranks that take part.
        store: A directory in which solves are saved. Running again resumes.
        max_time: Seconds after which to stop, with the estimate so far.
        on_failure: What to do when a solve fails.
        progress: Whether to report on standard error.

    Returns:
        The indices, with the inputs on the first axis and any outputs on the second.

    References:
        Jansen, "Analysis of variance designs for model output".

    Examples:
        >>> from scipy.stats import norm
        >>> total = cvs.FunctionModel(lambda x: x.sum(axis=1), [norm(0, 1), norm(0, 3)])
        >>> cvs.sobol_indices(total, seed=1).first_order.value.round(1)
        array([0.1, 0.9])
    """

    def question(model: Model) -> Indices:
        groups = [[name, part.start, part.stop] for name, part in model.input_groups()]
        return Indices(groups, np.flatnonzero(model.bounded_variables()).tolist())

    options = RunOptions(world(comm), seed, store, max_time, on_failure, progress, None)
    return run_stages(question, model, controls, (None, atol, budget), options)


class Indices(Quantity[SobolIndices]):
    """The indices of groups of variables.

    Args:
        groups: The name of each, its first variable, and one past its last.
        bounded: The variables that have no tails to widen.
    """

    name = "sobol_indices"
    layout = Layout()

    def __init__(self, groups: list[list[Any]], bounded: list[int]) -> None:
        self.question = {"groups": groups, "bounded": bounded}
        self.names = [name for name, *_ in groups]
        self.groups = [slice(start, stop) for _, start, stop in groups]
        self.block = len(groups) + 2
        self.tailed = ~np.isin(np.arange(self.groups[-1].stop), bounded)

    @property
    def smallest(self) -> int:
        """Enough to confirm a control that is all but exact."""
        return FEWEST_BLOCKS * self.block

    @property
    def usual(self) -> int:
        """A block for each replicate."""
        return REPLICATES * self.block

    def exploration(self, seed: int, dimension: int, has_base: bool, most: float) -> Placed | None:
        """Return Sobol' points of several widths."""
        if has_base:
            return None
        count = int(min(np.clip(2 * dimension + 32, 128, 512), most))
        z = ScrambledSobol(seed, "exploration", dimension + 1)(0, REPLICATES * count)[::REPLICATES]
        sizes = np.linspace(0.0, TRAINING_WIDENING, TRAINING_WIDTHS)
        widths = np.array([self.widening(size, 1).widths for size in sizes])
        each = np.ones(len(widths))
        mixture = Mixture(each / len(each), 0 * widths, widths, each)
        theta = mixture.draws(z)[0]
        return Placed.for_training(theta, mixture.weights(theta), exploring=False)

    def widening(self, size: float, copies: int) -> Widening:
        """Return the widening of some draws side by side, by about ``size`` in all."""
        count = max(int(self.tailed.sum()), 1)
        each = size * min(1.0, WIDENED_VARIABLES / count) / np.sqrt(count / 2 + 0.5)
        widths = np.tile(1 + each * self.tailed, copies)
        return Widening(widths, np.empty((0, len(widths))), np.empty(0), np.empty(0))

    def relevance(self, solves: Solves, answer: Answer | None) -> Array:
        """Weigh the tails more than their probability, since a variance comes from there."""
        check_in_range(solves.values)
        return np.sqrt(np.clip(solves.stakes, 1e-6, 1.0))

    def begin(self, setting: Setting) -> Stage:
        """Integrate the cheap model."""
        return _IndexStage(self, setting)

    def answer(
        self, integrals: Mapping[str, Array], placed: Placed, values: Array, goal: Goal
    ) -> Answer:
        """Return the first-order indices and then the total ones, from whole sets of replicates."""
        check_in_range(values := self.completed(placed, values))
        replicates = REPLICATES if len(placed) >= self.usual else FEWEST_BLOCKS
        size = len(placed) - len(placed) % (replicates * self.block)
        true, cheap = (
            sensitivity.effects((v[:size] / integrals["units"]).reshape(-1, self.block, v.shape[1]))
            for v in (values, placed.cheap)
        )
        corrections = placed.weights[: size : self.block, None, None] * (true - cheap)
        by_replicate = corrections.reshape(-1, replicates, *true.shape[1:]).mean(axis=0)
        integrated = integrals["sums"] * self.usual / integrals["integrated"]
        own = placed.weights @ ((values - placed.cheap) / integrals["units"]) ** 4 / len(values)
        misfit = np.maximum(own, integrals["misfit"]) * self.block / size
        value, from_solves, from_integration = sensitivity.indices(integrated, by_replicate, misfit)
        from_solves *= 1 + (SKEWED_BLOCKS * self.block / size) ** 2
        is_constant = ~(varies(values) | integrals["varies"])
        value[:, is_constant] = from_solves[:, is_constant] = np.nan
        variance = from_solves + from_integration
        allowed = np.full(value.shape, DEFAULT_TOLERANCE if goal.rtol is None else goal.atol[0])
        dead_end = "the response was the same in every draw, so it has no indices" * bool(
            is_constant.all()
        )
        share = np.nan_to_num(from_integration / nonzero(variance))
        return Answer(value, np.sqrt(variance), allowed, share, dead_end=dead_end)

    def result(self, answer: Answer | None, report: dict[str, Any]) -> SobolIndices:
        """Split the answer into the two kinds."""
        shape = (2, len(self.names), *self.layout.shape)
        unknown = np.full(shape, np.nan)
        value, error = (
            a.reshape(shape) for a in ((answer.value, answer.error) if answer else [unknown] * 2)
        )
        if answer and not answer.dead_end and (count := np.isnan(answer.value[0]).sum()):
            report["warnings"].append(f"{count} outputs show no variance, so their indices are NaN")
        first, total = map(Estimate, value, error)
        return SobolIndices(first, total, self.names, self.layout, **report)


class _IndexStage(Stage):
    def __init__(self, quantity: Indices, setting: Setting) -> None:
        self._quantity, self.setting = quantity, setting
        self._widening, dimension = quantity.widening(WIDENING, 2), len(quantity.tailed)
        self._points = {
            purpose: ScrambledSobol(setting.seed, setting.stream(purpose), 2 * dimension)
            for purpose in ("draws", "solves")
        }
        units = nonzero(np.ptp(setting.cheap(self._blocks("draws", 0, REPLICATES)[0]), axis=0))
        counts = {name: np.array(0) for name in ("integrated", "placed", "sums")}
        solves, predicted = setting.solves, setting.cheap.left_out
        missed = 0 * solves.values if predicted is None else (solves.values - predicted) / units
        misfit = solves.stakes @ np.minimum(np.abs(missed), 1e30) ** 4 / len(missed)
        self.integrals = {
            "units": units,
            "misfit": misfit,
            "varies": varies(solves.values),
            **counts,
        }

    def integrate(self, count: int) -> None:
        quantity, integrals = self._quantity, self.integrals
        size = len(quantity.tailed) + len(integrals["units"])
        step = max(VALUES_AT_ONCE // (quantity.usual * size), 1) * REPLICATES
        start = int(integrals["integrated"]) // quantity.block
        stop = start + REPLICATES * max(count // quantity.usual, 1)
        for first in range(start, stop, step):
            theta, weights = self._blocks("draws", first, min(first + step, stop))
            values = (self.setting.cheap(theta) / integrals["units"]).reshape(
                len(weights), quantity.block, -1
            )
            terms = weights[:, None, None] * sensitivity.effects(values)
            integrals["sums"] = integrals["sums"] + terms.reshape(
                -1, REPLICATES, *terms.shape[1:]
            ).sum(axis=0)
        integrals["integrated"] = np.array(stop * quantity.block)

    def place(self, count: int) -> Placed:
        quantity, start = self._quantity, int(self.integrals["placed"])
        if not self.integrals["integrated"]:
            self.integrate(FIRST_INTEGRATED * quantity.block)
        stop = start + FEWEST_BLOCKS * (count // quantity.smallest)
        stop -= stop % REPLICATES * (stop - stop % REPLICATES > start)
        self.integrals["placed"] = np.array(stop)
        theta, weights = self._blocks("solves", start, stop)
        weights, each = weights.repeat(quantity.block), np.ones(len(theta), dtype=int)
        return Placed(
            theta,
            weights,
            each == 0,
            weights,
            self.setting.cheap(theta),
            self.setting.number * each,
        )

    def _blocks(self, purpose: str, start: int, stop: int) -> tuple[Array, Array]:
        """Return the draws of some blocks, one after another, and each block's weight."""
        pairs = self._widening(self._points[purpose](start, stop))
        first, second = np.hsplit(pairs, 2)
        theta = sensitivity.blocks_of(first, second, self._quantity.groups)
        return theta.reshape(-1, theta.shape[-1]), self._widening.weights(pairs, False)
