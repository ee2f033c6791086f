"""The planner of a run to a tolerance or a budget."""

from __future__ import annotations

import numpy as np

from dolfinx_cvs.controls.selection import Choice
from dolfinx_cvs.estimation import truncation
from dolfinx_cvs.estimation.control_variates import ControlVariates
from dolfinx_cvs.estimation.goals import Goal
from dolfinx_cvs.estimation.loop import Decision
from dolfinx_cvs.estimation.method import Method
from dolfinx_cvs.estimation.moment_planner import unfinished_sizes
from dolfinx_cvs.estimation.next_round import NextRound
from dolfinx_cvs.inputs.designs import REPLICATED_PILOT
from dolfinx_cvs.models.responses import Layout
from dolfinx_cvs.sampling import costs
from dolfinx_cvs.sampling.session import Session

PILOT = 90  # 30 in each fold, from which the weights of a few controls are steady
LAST_FIT = 0.65  # of a budget; the rest leaves room to fit surrogates and to integrate them
OVERSPENT = 1.05  # measured costs drift by this much, so less is not worth a note


class ToGoal(ControlVariates):
    """Samples a pilot, and then in rounds until the goal is met or proves out of reach."""

    def __init__(
        self, session: Session, method: Method, choice: Choice, fits: bool, goal: Goal
    ) -> None:
        super().__init__(session, method, choice, fits)
        self._goal, self.success, self.budget = goal, goal.success, goal.budget
        self._reserved = 0
        if goal.budget < np.inf:
            self._reserved = truncation.solves_needed(session.models[0], goal.budget, goal.budget)

    def first(self) -> Decision:
        """Return the pilot, or the round that an earlier run left unfinished."""
        sizes = unfinished_sizes(self.session, self.sampler, repr(self._goal))
        if self._is_scouting:
            sizes = {self._all_models: self._scouts}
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
        ensemble, drawn = combined.ensemble, sizes[self._all_models]
        is_scouted = bool(self._method.replicates and ensemble and not ensemble.is_replicated)
        if (ensemble is None or is_scouted) and drawn > self._scouts:  # draws were skipped
            pilot = drawn + self._method.smallest
        if drawn < pilot and not state.groups and (spent < self.budget or drawn == self._scouts):
            return Decision({self._all_models: pilot}, pilot)
        if combined.ensemble is None or is_scouted:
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
            LAST_FIT * self.budget if self._saves_for_a_fit else 0.0,
            self.constant,
            self.sampler.layout or Layout(),
        ).decide()

    def spent(self) -> float:
        """Return the cost so far, with what is set aside to measure a truncation."""
        return super().spent() + self._reserved

    def notes(self) -> list[str]:
        """Add whether the budget could not be kept."""
        overspent = "the set-up, the smallest pilot or saved samples exceed the budget"
        return super().notes() + [overspent] * (self.spent() > OVERSPENT * self.budget)

    @property
    def _saves_for_a_fit(self) -> bool:
        fit = self._cross_fit
        is_promising = fit is not None and (fit.has_helped or not fit.has_been_fitted)
        return is_promising and self._is_timed and self._goal.spends_budget

    def _pilot_size(self) -> int:
        """Return the pilot's size; under a budget, the least until costs have been measured."""
        method = self._method
        least = method.smallest + self._scouts
        pilot = REPLICATED_PILOT + self._scouts if method.replicates else PILOT
        if self.budget == np.inf:
            return max(pilot, least)
        each, started = self.costs().sum(), bool(self.sampler.sizes)
        if not started and least * each > self.budget:
            raise ValueError(
                f"a budget of {self.budget:g} solves buys too few samples: the smallest pilot "
                f"for moments={self._method.order} costs {least * each:g}"
            )
        if not started and any(model.cost is None for model in self.session.models):
            return least
        left = self.budget - self.setup_solves() - self._reserved
        size = min(pilot, int(left / (2 * each)))
        return max(least, size - size % (method.replicates or 1))

    def _share_done(self) -> float | None:
        return self.spent() / self.budget if self._goal.spends_budget else None
