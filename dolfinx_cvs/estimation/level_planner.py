"""One multilevel run: which levels to use, and how often to sample them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_cvs._typing import Array, Group
from dolfinx_cvs.estimation.telescope import Telescope, level_groups
from dolfinx_cvs.models.model import Model, as_model
from dolfinx_cvs.results import builder as report
from dolfinx_cvs.results import counts
from dolfinx_cvs.results.result import MultilevelResult
from dolfinx_cvs.runtime.parallel import collectively, on_root
from dolfinx_cvs.sampling import costs
from dolfinx_cvs.sampling.session import Session

FIRST_LEVELS = 3
FIRST_DRAWS = 40
FIRST_DRAWS_OF_ADDED_LEVEL = 20
LARGEST_STEP = 8
MOST_DROPPED = 3
MIN_USEFUL_BETA = 0.3


class MultilevelRun:
    """Samples levels until the sampling error and the bias are both small enough.

    Args:
        session: The open run. Its state holds the ``coarsest`` and ``finest`` level in use.
        levels: The models, which are built as they are needed.
        last: The finest level that may be used.
        rmse: The error allowed for the mean.
        open_ended: Whether the levels come from a function, which may end them by an IndexError.
    """

    def __init__(
        self, session: Session, levels: Sequence[Model], last: int, rmse: float, open_ended: bool
    ) -> None:
        self._session, self._sampler, self._state = session, session.sampler, session.state
        self._levels, self._last, self._open_ended = levels, last, open_ended
        self._allowed = rmse / np.sqrt(2)
        self._why_last = ""
        self._state.setdefault("history", [])
        self._state["finest"] = min(self._state.get("finest", FIRST_LEVELS - 1), last)
        self._state.setdefault("coarsest", 0)

    def run(self) -> MultilevelResult:
        """Sample in rounds, and return the result."""
        session, failure = self._session, None
        self._build_levels()
        session.resume()
        sizes = self._in_use(session.unfinished(f"{self._allowed:.17g}"))
        with report.keeping_finished_draws(self._result):
            while sizes:
                session.sample(sizes, self._costs())
                if failure := self._sampler.interruption:
                    break
                (sizes, failure), state = on_root(
                    session.comm, lambda: (self._decide(), self._state)
                )
                self._state.update(state)
                self._build_levels()
                sizes = sizes and self._in_use(self._sampler.sizes | sizes)
        return self._result(failure)

    def _groups(self) -> list[Group]:
        return level_groups(self._state["coarsest"], self._state["finest"])

    def _in_use(self, sizes: dict[Group, int]) -> dict[Group, int]:
        return {
            g: max(sizes.get(g, FIRST_DRAWS), FIRST_DRAWS_OF_ADDED_LEVEL) for g in self._groups()
        }

    def _build_levels(self) -> None:
        session, state, models = self._session, self._state, self._sampler.models
        while len(models) <= state["finest"]:
            try:
                with session.setting_up(), collectively(session.comm):
                    model = as_model(self._levels[len(models)])
            except IndexError as error:  # from a function that looks its levels up in a list
                if not (models and self._open_ended):
                    raise
                state["finest"] = self._last = len(models) - 1
                self._why_last = f" (level {len(models)} raised IndexError: {error})"
            else:
                session.add(model)
        state["coarsest"] = min(state["coarsest"], state["finest"])
        self._sampler.finest = state["finest"]

    def _may_jump(self) -> bool:
        return self._sampler.models[-1].may_jump

    def _costs(self) -> Array:
        """Return each level's cost in solves of the finest that has been sampled."""
        seconds = costs.seconds_each(self._sampler)
        finest = int(np.flatnonzero(seconds).max(initial=0))
        return costs.relative_costs(self._sampler.models, seconds, finest)

    def _telescope(self) -> Telescope:
        sampler = self._sampler
        outputs = int(np.prod(sampler.shape or ()))
        return Telescope(sampler.tallies, self._groups(), sampler.order, outputs)

    def _decide(self) -> tuple[dict[Group, int], str | None]:
        """Return the sizes that change, or none to stop and why the run falls short."""
        state, telescope, now = self._state, self._telescope(), self._sampler.sizes
        if short := [group for group in self._groups() if group not in telescope.groups]:
            return {short[0]: 2 * now[short[0]]}, None  # draws were skipped
        spent = float(self._sampler.totals()[0] @ self._costs())
        report.record(state["history"], report.history_entry(telescope.moments, spent, now))

        assert telescope.ensemble is not None
        if self._may_jump() and counts.eventless(telescope.ensemble, telescope.moments).any():
            coarsest = now[self._groups()[0]]
            if counts.unseen_share(coarsest) > self._allowed:
                if not counts.worth_searching(coarsest, self._sampler.totals()[1].sum()):
                    return {}, counts.no_event(coarsest, "a larger rmse")
                return {group: 3 * now[group] for group in self._groups()}, None
        if telescope.sampling_error > self._allowed:
            if self._coarsest_does_not_pay(telescope):
                state["coarsest"] += 1
                state["finest"] = min(state["finest"] + 1, self._last)
                return {(state["coarsest"],): FIRST_DRAWS}, None
            state["settled"] = True
            return self._allocate(telescope)
        if telescope.bias <= self._allowed:
            return {}, None
        if state["finest"] < self._last:
            state["finest"] += 1
            return {self._groups()[-1]: FIRST_DRAWS_OF_ADDED_LEVEL}, None
        bias = f"is about {telescope.bias:.2g}" if telescope.bias < np.inf else "is unknown"
        return {}, (
            f"the levels ran out{self._why_last} before the bias test passed: the bias {bias}, "
            f"and {self._allowed:.2g} is allowed"
        )

    def _coarsest_does_not_pay(self, telescope: Telescope) -> bool:
        """Apply equation 40, before much is spent and while two levels would be left."""
        state = self._state
        spare = state["coarsest"] < min(self._last - 1, MOST_DROPPED)
        return bool(spare and not state.get("settled") and not telescope.levels[1].pays())

    def _allocate(self, telescope: Telescope) -> tuple[dict[Group, int], str | None]:
        now = np.array([self._sampler.sizes[group] for group in telescope.groups])
        each = np.maximum([self._costs()[list(g)].sum() for g in telescope.groups], costs.MIN_COST)
        shares = telescope.variance_shares() / self._allowed**2
        if self._sampler.folds == 1:  # equation 31
            best = 1.05 * np.sqrt(shares * now / each) * np.sqrt(shares * now * each).sum()
            sizes = np.clip(np.ceil(best), now, LARGEST_STEP * now)
            expected = np.maximum(best, now) @ each
        else:  # double the points where that removes the most variance for its cost
            profit = shares / (now * each)
            sizes = np.where(profit >= 0.7 * profit.max(), 2 * now, now)
            expected = now @ each * shares.sum() ** 0.6
        if expected > costs.MAX_SOLVES:
            return {}, f"this rmse would take about {expected:.0e} solves"
        self._sampler.progress.expect(expected, f"standard error {telescope.sampling_error:.2g}")
        return dict(zip(telescope.groups, sizes.astype(int).tolist())), None

    def _result(self, failure: str | None) -> MultilevelResult:
        session, sampler = self._session, self._sampler

        def finish() -> dict[str, Any]:
            telescope, each = self._telescope(), self._costs()
            names = [f"level {level}" for level in range(len(each))]
            entries = report.summarise(
                telescope.ensemble,
                telescope.moments,
                sampler.tallies,
                names,
                each,
                0,
                self._may_jump(),
            )
            if sampler.models[-1].cost is None:
                solve = costs.seconds_each(sampler).max() or np.inf
                entries["equivalent_solves"] += session.setup_seconds / solve
            if base := self._state["coarsest"]:
                entries["notes"].append(f"levels below {base} were dropped, as too unlike the next")
            if self._why_last:
                entries["notes"].append(f"the levels end at {self._last}{self._why_last}")
            entries |= telescope.entries(each)
            if entries["rates"]["beta"] < MIN_USEFUL_BETA:
                entries["warnings"].append(
                    "the corrections hardly shrink from level to level; check that all levels "
                    "share the same RandomField objects"
                )
            return entries

        return report.deliver(session, MultilevelResult, finish, failure, "the RMSE was met")
