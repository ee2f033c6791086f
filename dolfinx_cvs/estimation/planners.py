"""One run of control variates, to fixed sizes or to a goal."""

from __future__ import annotations

from typing import Any

import numpy as np

from dolfinx_cvs._typing import Array, Group
from dolfinx_cvs.estimation import truncation
from dolfinx_cvs.estimation.goals import Goal
from dolfinx_cvs.estimation.method import Method
from dolfinx_cvs.estimation.next_round import Decision, Planner
from dolfinx_cvs.inputs.arguments import check_whole
from dolfinx_cvs.results import builder as report
from dolfinx_cvs.results.result import Result
from dolfinx_cvs.runtime.parallel import on_root
from dolfinx_cvs.sampling import costs
from dolfinx_cvs.sampling.session import Session
from dolfinx_cvs.statistics.ensemble import Ensemble
from dolfinx_cvs.statistics.estimator import Moments

PILOT = 90
OVERSPENT = 1.05
# A fixed-size run pauses to report its precision only if that leaves ranks idle for no time.
DRAWS_BETWEEN_PAUSES = 200


class ControlVariateRun:
    """Samples a session's models, of which the first is the high-fidelity one.

    Args:
        session: The open run.
        method: The estimator.
        notes: What the automatic choice of controls has to say.
        nominal_setup: The set-up's cost in solves, used when costs are given and not measured.
    """

    def __init__(
        self, session: Session, method: Method, notes: list[str], nominal_setup: float
    ) -> None:
        self._session = session
        self._sampler = session.sampler
        self._sampler.folds = method.folds
        self._models = session.sampler.models
        self._everything = tuple(range(len(self._models)))
        self._method = method
        self._notes = notes
        self._nominal_setup = nominal_setup
        self._budget, self._reserved = np.inf, 0
        self._cached: tuple[dict[Group, int], Ensemble | None, Moments] | None = None
        session.state.setdefault("history", [])

    def to_sizes(self, n: int, m: Any) -> Result:
        """Sample all models ``n`` times together, and each control that needs it on its own."""
        self._method.check_size("n", n)
        sizes = {self._everything: n, **self._further_sizes(n, m)}
        self._session.resume(sizes)
        self._session.state.update(history=[], goal=None)
        self._sampler.progress.expect(n)
        pause = DRAWS_BETWEEN_PAUSES * self._session.comm.size
        with report.keeping_finished_draws(self._result):
            for divisor in (d for d in (16, 4, 1) if d == 1 or n // d >= pause):
                stage = {group: size // divisor for group, size in sizes.items()}
                self._session.sample(stage, np.eye(len(self._models))[0])
                self._record(n)
                if self._sampler.interruption:
                    break
        done = all(self._sampler.sizes.get(group, 0) >= size for group, size in sizes.items())
        return self._result(None if done else self._sampler.interruption, "all samples were taken")

    def to_goal(self, goal: Goal) -> Result:
        """Sample in rounds until the goal is met or proves out of reach."""
        session, state = self._session, self._session.state
        self._budget = goal.budget
        if goal.budget < np.inf:
            self._reserved = truncation.solves_needed(self._models[0], goal.budget, goal.budget)
        session.resume()
        sizes = session.unfinished(repr(goal))
        sizes.setdefault(self._everything, self._pilot_size(goal))
        failure, expected = None, float(sizes[self._everything])
        with report.keeping_finished_draws(self._result):
            while sizes:
                self._sampler.progress.expect(expected)
                session.sample(sizes, self._costs())
                if failure := self._sampler.interruption:
                    break
                if not state.get("batched"):
                    state["batched"] = on_root(
                        session.comm, lambda: costs.batched_seconds(self._sampler)
                    )
                self._record(expected)
                decision = on_root(session.comm, lambda: self._decide(goal))
                sizes, failure, expected = decision.sizes, decision.failure, decision.expected
                if sizes:
                    state.update(groups=decision.groups, chosen_at=decision.chosen_at)
        if on_root(session.comm, self._spent) > OVERSPENT * goal.budget:
            self._notes.append("the set-up, the smallest pilot or saved samples exceed the budget")
        return self._result(failure, goal.success)

    def _further_sizes(self, n: int, m: Any) -> dict[Group, int]:
        """Return a group for each sampled control, which the known controls control in turn."""
        controls = self._models[1:]
        given = list(m) if np.iterable(m) else [m] * len(controls)
        if len(given) != len(controls):
            raise ValueError(f"m has length {len(given)}, but there are {len(controls)} controls")
        known = [i for i, control in enumerate(controls, 1) if control.known is not None]
        papers = self._method.fixed or self._method.weights == "published"
        sizes = {}
        for i, (control, size) in enumerate(zip(controls, given), 1):
            if i not in known:
                size = control.oversampling * n if size is None else check_whole("m", size, 1)
                self._method.check_size("m", size)
                sizes[(i,) if papers else tuple(sorted([i, *known]))] = size
        return sizes

    def _pilot_size(self, goal: Goal) -> int:
        """Return the pilot's size; under a budget, the least until costs have been measured."""
        least = self._method.smallest
        if goal.budget == np.inf:
            return max(PILOT, least)
        each, started = self._costs().sum(), bool(self._sampler.sizes)
        if not started and least * each > goal.budget:
            raise ValueError(
                f"a budget of {goal.budget:g} solves buys too few samples: the smallest pilot "
                f"for moments={self._method.order} costs {least * each:g}"
            )
        if not started and any(model.cost is None for model in self._models):
            return least
        return max(
            least, min(PILOT, int((goal.budget - self._setup() - self._reserved) / (2 * each)))
        )

    def _decide(self, goal: Goal) -> Decision:
        ensemble, moments = self._estimate()
        state, sizes, spent = self._session.state, self._sampler.sizes, self._spent()
        pilot = self._pilot_size(goal)
        if ensemble is None:  # draws were skipped
            pilot = sizes[self._everything] + self._method.smallest
        if sizes[self._everything] < pilot and not state.get("groups") and spent < goal.budget:
            return Decision({self._everything: pilot}, float(pilot))
        if ensemble is None:
            return Decision()
        planner = Planner(
            goal,
            self._method,
            ensemble,
            moments,
            sizes,
            self._costs(),
            spent,
            self._sampler.totals()[1].sum(),
            self._models[0].may_jump,
        )
        groups = [tuple(group) for group in state.get("groups", [])]
        return planner.decide(state["history"], groups, state.get("chosen_at", 0))

    def _seconds(self) -> Array:
        return costs.seconds_each(self._sampler, self._session.state.get("batched", ()))

    def _costs(self) -> Array:
        return costs.relative_costs(self._models, self._seconds())

    def _setup(self) -> float:
        if self._models[0].cost is None and self._models[0].comm is not None:
            return float(self._session.setup_seconds / (self._seconds()[0] or np.inf))
        return self._nominal_setup

    def _spent(self) -> float:
        return float(self._sampler.totals()[0] @ self._costs()) + self._setup() + self._reserved

    def _estimate(self) -> tuple[Ensemble | None, Moments]:
        sampler, method = self._sampler, self._method
        if self._cached is None or self._cached[0] != sampler.sizes:
            outputs = int(np.prod(sampler.shape or ()))
            known = {
                i: method.known_moments(model.name, model.known, outputs)
                for i, model in enumerate(self._models)
                if i and model.known is not None and sampler.shape is not None
            }
            self._cached = (
                sampler.sizes,
                *report.best_estimate(method, sampler.tallies, known, outputs),
            )
        return self._cached[1:]

    def _record(self, expected: float) -> None:
        """Add the precision reached to the history and to the progress report."""
        entry = on_root(
            self._session.comm,
            lambda: report.history_entry(self._estimate()[1], self._spent(), self._sampler.sizes),
        )
        report.record(self._session.state["history"], entry)
        self._sampler.progress.expect(expected, report.precision_text(entry))

    def _result(self, failure: str | None, success: str = "") -> Result:
        def finish() -> dict[str, Any]:
            names = [model.name for model in self._models]
            entries = report.summarise(
                *self._estimate(),
                self._sampler.tallies,
                names,
                self._costs(),
                may_jump=self._models[0].may_jump,
            )
            return entries | {
                "equivalent_solves": self._spent() - self._reserved,
                "notes": self._notes + entries["notes"],
            }

        if on_root(self._session.comm, lambda: self._estimate()[0] is None):
            failure = failure or "too many draws failed"
        return report.deliver(self._session, Result, finish, failure, success, self._budget)
