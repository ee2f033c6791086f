"""Quantiles, and the distribution function out to them."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from dolfinx_cvs._typing import Array, Comm
from dolfinx_cvs.estimation.goals import Goal
from dolfinx_cvs.estimation.staged.quantity import Answer, Placed, check_in_range
from dolfinx_cvs.estimation.staged.start import run_stages
from dolfinx_cvs.estimation.staged.tails import TailQuantity, Target
from dolfinx_cvs.inputs.arguments import check_numbers, shown
from dolfinx_cvs.models.model import Model
from dolfinx_cvs.models.responses import Layout
from dolfinx_cvs.results.estimate import shaped
from dolfinx_cvs.results.staged import Quantiles
from dolfinx_cvs.runtime.parallel import world
from dolfinx_cvs.sampling.session import RunOptions
from dolfinx_cvs.statistics.power_sums import nonzero

DEFAULT_TOLERANCE = 0.02  # of the level, as a standard normal quantile
RAREST_LEVEL = 1e-12  # whose complement still has four digits
MOST_OUTPUTS = 64  # each takes a search of its own, of some 5,000 cheap draws for each tail


def quantiles(
    model: Model,
    levels: Any,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    budget: float | None = None,
    controls: str | Sequence[Model | str] = "auto",
    seed: int | None = None,
    comm: Comm | None = None,
    store: str | os.PathLike[str] | None = None,
    max_time: float | None = None,
    on_failure: str = "stop",
    progress: bool | None = None,
) -> Quantiles:
    """Estimate quantiles of the response, from the median to far in either tail. Collective.

    Without a tolerance or a budget, each quantile is found as well as 2% of the standard deviation
    would fix that of a normal response.

    Args:
        model: The high-fidelity model, with up to 64 outputs.
        levels: The probabilities of a response at or under each quantile: 0.05 for a
            characteristic strength, and ``1 - 1e-6`` for what is exceeded once in a million.
        rtol: Run until every ``std_error <= atol + rtol * abs(value)``.
        atol: See ``rtol``.
        budget: The most to spend, in high-fidelity solves, set-up included.
        controls: As for :func:`failure_probability`.
        seed: This and the next five are as for :func:`estimate`.
        comm: The ranks that take part.
        store: A directory in which solves are saved. They also serve a run with other levels.
        max_time: Seconds after which to stop, with the estimate so far.
        on_failure: What to do when a solve fails.
        progress: Whether to report on standard error.

    Returns:
        The quantiles in the shape of ``levels``, followed by that of the response.

    Examples:
        >>> from scipy.stats import norm
        >>> total = cvs.FunctionModel(lambda x: 10 + x.sum(axis=1), [norm()] * 4)
        >>> cvs.quantiles(total, [0.05, 1 - 1e-6], seed=1).value.round(1)
        array([ 6.7, 19.5])
    """
    options = RunOptions(world(comm), seed, store, max_time, on_failure, progress, None)
    return run_stages(lambda _: Levels(levels), model, controls, (rtol, atol, budget), options)


class Levels(TailQuantity[Quantiles]):
    """Some levels of every output, each of which is a score."""

    name = "quantiles"
    wants_all_between = True
    layout = Layout()

    def __init__(self, levels: Any) -> None:
        self._levels = check_numbers("levels", levels, "probabilities")
        if not self._levels.size or not (np.abs(self._levels - 0.5) <= 0.5 - RAREST_LEVEL).all():
            raise ValueError(
                f"levels must lie between {RAREST_LEVEL:g} and 1 - {RAREST_LEVEL:g}, "
                f"not {shown(levels)}"
            )
        self.question = {"levels": self._levels.tolist()}
        self.reaches = tuple(ndtri([self._levels.min(), self._levels.max()]))

    def bind(self, layout: Layout) -> None:
        """Aim at every level of every output."""
        super().bind(layout)
        if layout.size > MOST_OUTPUTS:
            raise ValueError(
                f"quantiles takes up to {MOST_OUTPUTS} outputs, not {layout.size}: choose one by "
                "model[name], or take a field on a coarser mesh by FieldValue(u, space), or its "
                "values at some points, or its Maximum"
            )
        self.targets = [Target(k, level=p) for k in range(layout.size) for p in self._levels.flat]

    def scores(self, responses: Array, units: Array) -> Array:
        """Return the responses."""
        return responses

    def answer(
        self, integrals: Mapping[str, Array], placed: Placed, values: Array, goal: Goal
    ) -> Answer:
        """Return the quantiles, one output after another."""
        found = self.distributions(integrals, placed, self.completed(placed, values))
        marks, errors, tails = zip(*(found[t.column].quantile(t.level) for t in self.targets))
        value, error = np.array(marks), np.array(errors)
        check_in_range(value)
        of_level, own = np.array([(tail.error, tail.from_integration) for tail in tails]).T
        if goal.rtol is None:
            z = ndtri([target.level for target in self.targets])
            allowed = (
                error
                / nonzero(of_level)
                * DEFAULT_TOLERANCE
                * np.exp(-(z**2) / 2)
                / np.sqrt(2 * np.pi)
            )
        else:
            allowed = goal.atol + goal.rtol * np.abs(value)
        is_zero = (np.abs(value) < 3 * error) & (
            error < 0.01 * integrals["units"].repeat(self._levels.size)
        )
        dead_end = ""
        if goal.rtol is not None and (is_zero & (error > allowed) & (goal.atol == 0)).any():
            dead_end = "a quantile is too near zero for a relative tolerance: give atol"
        answer = Answer(value, error, allowed, own / nonzero(of_level**2), dead_end=dead_end)
        return self.examined(answer, found, value, placed, integrals["units"])

    def result(self, answer: Answer | None, report: dict[str, Any]) -> Quantiles:
        """Put the outputs on the last axis."""
        unknown = np.full(self.layout.size * self._levels.size, np.nan)
        value, error = (
            shaped(array.reshape(self.layout.size, -1).T, self._levels.shape + self.layout.shape)
            for array in ((answer.value, answer.error) if answer else (unknown, unknown))
        )
        found = answer.details["distributions"] if answer else []
        levels = shaped(self._levels, self._levels.shape)
        return Quantiles(value, error, levels, self.layout, found, **report)
