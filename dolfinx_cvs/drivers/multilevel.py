"""Level-adaptive multilevel Monte Carlo and quasi-Monte Carlo."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dolfinx_cvs._typing import Array, Comm, Group
from dolfinx_cvs.drivers import report
from dolfinx_cvs.drivers.method import check_whole
from dolfinx_cvs.drivers.planner import BEYOND_REACH, FREE
from dolfinx_cvs.drivers.result import MultilevelResult
from dolfinx_cvs.drivers.telescope import Telescope, level_groups
from dolfinx_cvs.inputs.draws import REPLICATES, SAMPLERS
from dolfinx_cvs.sampling import costs
from dolfinx_cvs.sampling.failures import SampleError
from dolfinx_cvs.sampling.hierarchy import Hierarchy
from dolfinx_cvs.sampling.model import Model, as_model
from dolfinx_cvs.sampling.parallel import check_same, collectively, on_root, world
from dolfinx_cvs.sampling.session import RunOptions, Session, open_session

FIRST_LEVELS = 3
PILOT = 40
PILOT_OF_ADDED_LEVEL = 20
GROWTH = 8
DEFAULT_MAX_LEVEL = 10


def multilevel(
    levels: Sequence[Model] | Callable[[int], Model],
    *,
    rmse: float,
    sampler: str = "mc",
    moments: int = 2,
    seed: int | None = None,
    comm: Comm | None = None,
    store: str | os.PathLike[str] | None = None,
    max_level: int | None = None,
    max_time: float | None = None,
    on_failure: str = "stop",
    progress: bool | None = None,
) -> MultilevelResult:
    """Estimate the moments of the mesh limit of a response. Collective.

    Half of ``rmse**2`` is allowed for the sampling variance of the mean, and half for its squared
    bias. Levels are added until the bias test passes. A coarsest level that is too unlike the next
    is dropped. Higher moments come from the same samples, with sampling error bars.

    Args:
        levels: Models of the same random inputs, from coarse to fine: a list, a
            :class:`Hierarchy`, or a function from the level to its model.
        rmse: The root-mean-square error allowed for the mean of every output.
        sampler: ``"mc"``; or ``"lattice"`` or ``"sobol"``, each with ten randomisations.
        moments: The highest moment, from 1 to 4.
        seed: As in :func:`estimate`.
        comm: As in :func:`estimate`.
        store: As in :func:`estimate`.
        max_level: The finest level that may be used; for a function, 10 by default.
        max_time: As in :func:`estimate`.
        on_failure: As in :func:`estimate`.
        progress: As in :func:`estimate`.

    References:
        Blondeel, Robbe, Van hoorickx, Lombaert and Vandewalle, "h- and p-refined multilevel Monte
        Carlo methods for uncertainty quantification in structural engineering".
    """
    comm = world(comm)
    options = RunOptions(comm, seed, store, max_time, on_failure, progress)
    with collectively(comm):
        options.check()
        order = check_whole("moments", moments, 1, 4)
        if np.ndim(rmse) or not 0 < rmse < np.inf:
            raise ValueError(f"rmse must be a positive number, not {rmse!r}")
        if sampler not in SAMPLERS:
            raise ValueError(f"sampler must be one of {list(SAMPLERS)}, not {sampler!r}")
        last = None if max_level is None else check_whole("max_level", max_level, 0)
        if not isinstance(levels, Sequence):
            if not callable(levels) or hasattr(levels, "dimension"):
                raise TypeError("levels must be a list of models or a function from level to model")
            levels = Hierarchy(levels, range(1 + (DEFAULT_MAX_LEVEL if last is None else last)))
        if not len(levels):
            raise ValueError("levels is empty")
        last = len(levels) - 1 if last is None else min(last, len(levels) - 1)
    check_same(comm, rmse=rmse, sampler=sampler, last_level=last, on_failure=on_failure)
    folds = 1 if sampler == "mc" else REPLICATES
    with open_session(options, order, folds, sampler, {"driver": "multilevel"}) as session:
        return _MultilevelRun(session, levels, last, rmse).run()


class _MultilevelRun:
    def __init__(self, session: Session, levels: Sequence[Model], last: int, rmse: float) -> None:
        self._session, self._sampler, self._state = session, session.sampler, session.state
        self._levels, self._last = levels, last
        self._allowed = rmse / np.sqrt(2)
        self._state.setdefault("history", [])
        self._state.setdefault("coarsest", 0)
        self._state["finest"] = min(self._state.get("finest", FIRST_LEVELS - 1), last)
        self._state["coarsest"] = min(self._state["coarsest"], self._state["finest"])

    def run(self) -> MultilevelResult:
        self._build_levels()
        plan = self._session.resume()
        sizes = {group: plan.get(group, PILOT) for group in self._groups()}
        failure = None
        try:
            while sizes:
                self._session.sample(sizes, self._costs())
                if failure := self._sampler.interruption:
                    break
                sizes, failure, state = on_root(self._session.comm, self._decide)
                self._state.update(state)
                if not self._build_levels():
                    sizes = {
                        group: max(self._sampler.sizes.get(group, 0), PILOT_OF_ADDED_LEVEL)
                        for group in self._groups()
                    }
        except SampleError as error:
            error.result = self._result("a model failed on a draw")
            raise
        return self._result(failure)

    def _groups(self) -> list[Group]:
        return level_groups(self._state["coarsest"], self._state["finest"])

    def _build_levels(self) -> bool:
        """Build the levels in use, and tell whether they all exist."""
        session, models = self._session, self._sampler.models
        while len(models) <= self._state["finest"]:
            try:
                with session.setting_up(), collectively(session.comm):
                    model = as_model(self._levels[len(models)])
                    model.match_output(models[0] if models else model)
            except IndexError:  # a function that looks its levels up in a list
                if not models:
                    raise
                self._state["finest"] = self._last = len(models) - 1
                return False
            session.add(model)
        return True

    def _costs(self) -> Array:
        """Return each level's cost in solves of the finest that has been sampled."""
        seconds = costs.seconds_each(self._sampler)
        return costs.relative_costs(
            self._sampler.models, seconds, int(np.flatnonzero(seconds).max(initial=0))
        )

    def _telescope(self) -> Telescope:
        sampler = self._sampler
        return Telescope(
            sampler.tallies, self._groups(), sampler.order, int(np.prod(sampler.shape or ()))
        )

    def _decide(self) -> tuple[dict[Group, int], str | None, dict[str, Any]]:
        """Return the next sizes, none to stop; why the run falls short; and the new state."""
        state, telescope, now = self._state, self._telescope(), self._sampler.sizes
        if len(telescope.groups) < len(self._groups()):  # draws were skipped
            return {g: 2 * now[g] for g in self._groups() if g not in telescope.groups}, None, state
        spent = float(self._sampler.totals()[0] @ self._costs())
        report.record(state["history"], report.history_entry(telescope.moments, spent, now))

        can_refine = state["finest"] < self._last
        levels = telescope.levels
        if (
            not state.get("settled")
            and len(levels) > 1
            and not levels[1].pays()
            and (can_refine or len(levels) > 2)
        ):
            state.update(
                coarsest=state["coarsest"] + 1, finest=min(state["finest"] + 1, self._last)
            )
            return {g: max(now.get(g, 0), PILOT) for g in self._groups()}, None, state
        state["settled"] = True

        if telescope.sampling_error > self._allowed:
            sizes, expected = self._allocate(telescope)
            if expected > BEYOND_REACH:
                return {}, f"this rmse would take about {expected:.0e} solves", state
            self._sampler.progress.expect(
                expected, f"standard error {telescope.sampling_error:.2g}"
            )
            return sizes, None, state
        if telescope.bias <= self._allowed:
            return {}, None, state
        if can_refine:
            state["finest"] += 1
            return {self._groups()[-1]: PILOT_OF_ADDED_LEVEL}, None, state
        bias = (
            f"is about {telescope.bias:.2g}" if len(levels) > 1 else "cannot be told from one level"
        )
        return (
            {},
            f"the levels ran out before the bias test passed: the bias {bias}, "
            f"and {self._allowed:.2g} is allowed",
            state,
        )

    def _allocate(self, telescope: Telescope) -> tuple[dict[Group, int], float]:
        """Return the next sizes, and the cost that the run is expected to reach."""
        now = np.array([self._sampler.sizes[group] for group in telescope.groups])
        each = np.array([max(self._costs()[list(group)].sum(), FREE) for group in telescope.groups])
        shares = telescope.variance_shares() / self._allowed**2
        if self._sampler.folds == 1:  # equation 31
            best = 1.05 * np.sqrt(shares * now / each) * np.sqrt(shares * now * each).sum()
            sizes, expected = (
                np.clip(np.ceil(best), now, GROWTH * now),
                np.maximum(best, now) @ each,
            )
        else:  # double the points where that removes the most variance for its cost
            profit = shares / (now * each)
            sizes, expected = (
                np.where(profit >= 0.7 * profit.max(), 2 * now, now),
                now @ each * shares.sum() ** 0.6,
            )
        return dict(zip(telescope.groups, sizes.astype(int).tolist())), float(expected)

    def _result(self, failure: str | None) -> MultilevelResult:
        session, models = self._session, self._sampler.models

        def finish() -> dict[str, Any]:
            telescope, each = self._telescope(), self._costs()
            names = [f"level {level}" for level in range(len(models))]
            entries = report.summarise(
                telescope.ensemble, telescope.moments, self._sampler.tallies, names, each, few=0
            )
            report.conclude(session, entries, failure, "the RMSE was met")
            if models[-1].cost is None:
                entries["equivalent_solves"] += session.setup_seconds / (
                    costs.seconds_each(self._sampler).max() or np.inf
                )
            if dropped := self._state["coarsest"]:
                entries["notes"] = [
                    f"levels below {dropped} were dropped: they are too unlike the next to pay"
                ]
            return entries | telescope.entries(each)

        entries = on_root(session.comm, finish)
        result = MultilevelResult(
            **entries, _to_function=models[0].to_function, _prints=session.comm.rank == 0
        )
        session.save_result(result.to_dict)
        return result
