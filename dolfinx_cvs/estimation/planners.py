"""Planners of control variates: to fixed sizes, or to a tolerance or a budget."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from dolfinx_cvs._typing import Array, Group
from dolfinx_cvs.controls.selection import Choice
from dolfinx_cvs.estimation import truncation
from dolfinx_cvs.estimation.goals import Goal
from dolfinx_cvs.estimation.loop import Decision, Planner, unfinished_sizes
from dolfinx_cvs.estimation.method import Method
from dolfinx_cvs.estimation.next_round import NextRound
from dolfinx_cvs.results.builder import Combined
from dolfinx_cvs.sampling import costs
from dolfinx_cvs.sampling.session import Session

PILOT = 90  # 30 in each fold, from which the weights of a few controls are steady
OVERSPENT = 1.05  # measured costs drift by this much, so less is not worth a note
# A fixed-size run pauses to report its precision after these shares of its draws, unless so few
# draws for each rank would leave ranks idle.
PAUSE_AFTER, DRAWS_BETWEEN_PAUSES = (16, 4), 200


class _ControlVariates(Planner):
    """Samples a session's models, of which the first is the high-fidelity one.

    Args:
        session: The open run.
        method: The estimator.
        choice: The automatic choice of controls, for its notes and its nominal cost.
        limits: The most draws of each group to take from the store; by default all.
    """

    def __init__(
        self,
        session: Session,
        method: Method,
        choice: Choice,
        limits: Mapping[Group, int] | None = None,
    ) -> None:
        self.session, self._method, self._choice = session, method, choice
        self.sampler = session.resume(method.order, method.folds, limits)
        self._all_models = tuple(range(len(session.models)))
        self._cached: tuple[dict[Group, int], Combined] | None = None

    def combine(self) -> Combined:
        sampler, method, layout = self.sampler, self._method, self.sampler.layout
        if self._cached is None or self._cached[0] != sampler.sizes:
            known = {
                i: method.known_moments(model.name, model.known, layout.size)
                for i, model in enumerate(self.session.models)
                if i and model.known is not None and layout is not None
            }
            outputs = layout.size if layout else 1
            self._cached = sampler.sizes, method.combine(sampler.tallies, known, outputs)
        return self._cached[1]

    def costs(self) -> Array:
        return costs.relative_costs(self.session.models, self._seconds())

    def setup_solves(self) -> float:
        model = self.session.models[0]
        # Where costs are given, a seed fixes the result, so no timing may enter.
        if model.cost is None and model.comm is not None:
            return float(self.session.setup_seconds / (self._seconds()[0] or np.inf))
        return self._choice.solves

    def notes(self) -> list[str]:
        return list(self._choice.notes)

    def _seconds(self) -> Array:
        return costs.seconds_each(self.sampler, self.session.state.batched)


class FixedSizes(_ControlVariates):
    """Samples all models ``n`` times together, and each control that needs it on its own."""

    success = "all samples were taken"

    def __init__(
        self,
        session: Session,
        method: Method,
        choice: Choice,
        n: int,
        m: int | Sequence[int | None] | None,
    ) -> None:
        method.check_size("n", n)
        self._sizes = {tuple(range(len(session.models))): n} | _control_sizes(session, method, n, m)
        super().__init__(session, method, choice, self._sizes)
        session.state.history, session.state.goal = [], None
        pauses = (d for d in PAUSE_AFTER if n // d >= DRAWS_BETWEEN_PAUSES * session.comm.size)
        self._rounds = [{g: size // d for g, size in self._sizes.items()} for d in (*pauses, 1)]

    def first(self) -> Decision:
        """Return the first share of the sizes."""
        return self._round(0)

    def next(self) -> Decision:
        """Return the next share, if any is left."""
        done = self._rounds.index(self.session.state.round) + 1
        return Decision() if done == len(self._rounds) or self.is_complete() else self._round(done)

    def is_complete(self) -> bool:
        """Tell whether every group has its size."""
        return all(self.sampler.sizes.get(group, 0) >= size for group, size in self._sizes.items())

    def progress_costs(self) -> Array:
        """Count the solves that the user has asked for, and not the controls."""
        return np.eye(len(self.session.models))[0]

    def _round(self, number: int) -> Decision:
        return Decision(self._rounds[number], self._sizes[tuple(range(len(self.session.models)))])


def _control_sizes(
    session: Session, method: Method, n: int, m: int | Sequence[int | None] | None
) -> dict[Group, int]:
    """Return a group for each sampled control, which the known controls control in turn."""
    controls = session.models[1:]
    given = list(m) if isinstance(m, Sequence) else [m] * len(controls)
    if len(given) != len(controls):
        raise ValueError(f"m has length {len(given)}, but there are {len(controls)} controls")
    known = [i for i, control in enumerate(controls, 1) if control.known is not None]
    as_published = method.fixed or method.weights == "published"
    sizes = {}
    for i, (control, size) in enumerate(zip(controls, given), 1):
        if i not in known:
            size = control.oversampling * n if size is None else size
            method.check_size("m", size)
            sizes[(i,) if as_published else tuple(sorted([i, *known]))] = size
    return sizes


class ToGoal(_ControlVariates):
    """Samples a pilot, and then in rounds until the goal is met or proves out of reach."""

    def __init__(self, session: Session, method: Method, choice: Choice, goal: Goal) -> None:
        super().__init__(session, method, choice)
        self._goal, self.success, self.budget = goal, goal.success, goal.budget
        self._reserved = 0
        if goal.budget < np.inf:
            self._reserved = truncation.solves_needed(session.models[0], goal.budget, goal.budget)

    def first(self) -> Decision:
        """Return the pilot, or the round that an earlier run left unfinished."""
        sizes = unfinished_sizes(self.session, self.sampler, repr(self._goal))
        sizes.setdefault(self._all_models, self._pilot_size())
        return Decision(sizes, sizes[self._all_models])

    def after_round(self) -> None:
        """Time the cheap controls in large batches, once."""
        state = self.session.state
        state.batched = state.batched or costs.batched_seconds(self.sampler)

    def next(self) -> Decision:
        """Complete the pilot, and then let the allocation decide."""
        combined, state, sizes = self.combine(), self.session.state, self.sampler.sizes
        pilot, spent = self._pilot_size(), self.spent()
        if combined.ensemble is None:  # draws were skipped
            pilot = sizes[self._all_models] + self._method.smallest
        if sizes[self._all_models] < pilot and not state.groups and spent < self.budget:
            return Decision({self._all_models: pilot}, pilot)
        if combined.ensemble is None:
            return Decision()
        seconds, may_jump = self.sampler.totals()[1].sum(), self.session.models[0].may_jump
        return NextRound(
            self._goal,
            self._method,
            combined.ensemble,
            combined.moments,
            sizes,
            self.costs(),
            spent,
            seconds,
            may_jump,
            state,
        ).decide()

    def spent(self) -> float:
        """Return the cost so far, with what is set aside to measure a truncation."""
        return super().spent() + self._reserved

    def notes(self) -> list[str]:
        """Add whether the budget could not be kept."""
        overspent = "the set-up, the smallest pilot or saved samples exceed the budget"
        return super().notes() + [overspent] * (self.spent() > OVERSPENT * self.budget)

    def _pilot_size(self) -> int:
        """Return the pilot's size; under a budget, the least until costs have been measured."""
        least = self._method.smallest
        if self.budget == np.inf:
            return max(PILOT, least)
        each, started = self.costs().sum(), bool(self.sampler.sizes)
        if not started and least * each > self.budget:
            raise ValueError(
                f"a budget of {self.budget:g} solves buys too few samples: the smallest pilot "
                f"for moments={self._method.order} costs {least * each:g}"
            )
        if not started and any(model.cost is None for model in self.session.models):
            return least
        left = self.budget - self.setup_solves() - self._reserved
        return max(least, min(PILOT, int(left / (2 * each))))
