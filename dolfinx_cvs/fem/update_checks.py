"""Trial solves that reveal the usual slips in the ``update`` function of a model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.binding.binding import Binding
from dolfinx_cvs.fem.coefficients import Snapshot, describe, is_among, values_of
from dolfinx_cvs.fem.forms import inputs_of
from dolfinx_cvs.fem.solvers.interface import Solver
from dolfinx_cvs.fem.solvers.update import differ, largest
from dolfinx_cvs.fem.trial_calls import TrialCalls

REMEDY = (
    "Its update function keeps some state. Give what passes from step to step as history=, list "
    "other arrays and Constants in reset=, and take the time from the Constant of load_steps"
)


@dataclass
class UpdateFindings:
    """What the trial solves have shown.

    Attributes:
        warnings: What a result should say.
        overwritten: What a sample writes to before it reads it, so that no first value matters.
            ``None`` if that is not known.
        lagging: What is computed from the solution of the step before.
        copies: Those of them that are that solution.
    """

    warnings: list[str] = field(default_factory=list)
    overwritten: list[Any] | None = None
    lagging: list[Any] = field(default_factory=list)
    copies: list[Any] = field(default_factory=list)


def check_update(
    respond: Callable[[Array], Array], solver: Solver, binding: Binding, name: str
) -> UpdateFindings:
    """Solve a draw, another and the first again, and look at what has been written. Collective.

    Raises:
        ValueError: If the response changes when a draw is repeated.
    """
    calls = TrialCalls(lambda theta, _: respond(theta), binding.dimension)
    if calls.first is None:  # the run will deal with such failures
        return UpdateFindings()
    findings, state = UpdateFindings(), _State(solver, binding, calls.theta)
    if solver.iterates:
        findings.warnings += state.while_iterating()
    else:
        findings.lagging, findings.copies = state.made_of_solution()
        findings.warnings += state.before_steps(findings.copies)
    findings.warnings += state.doubling_the_steps()
    findings.overwritten = [c for c in state.written if not is_among(c, state.carried)]
    # Those calls were out of order, so a whole sample must bring the function's own flags in step.
    drift = calls.repeat([calls.attempt(calls.other)], name, REMEDY)
    if not (solver.stepping.update.repeats or drift):
        drift = [f"{name} writes other values when a draw is repeated. {REMEDY}"]
    findings.warnings += drift
    return findings


class _State:
    """What a sample has written, and which of it the next would read if it were not undone."""

    def __init__(self, solver: Solver, binding: Binding, theta: Array) -> None:
        self._solver, self._binding, self._theta = solver, binding, theta
        self._stepping, self._parts = solver.stepping, solver.unknowns.parts
        self.written = self._stepping.update.written()
        self._others = [c for c in self.written if not solver.unknowns.includes(c)]
        self._at_end = Snapshot.of([*self.written, *self._parts, *self._stepping.state()])
        ends = [Snapshot.of([item]) for item in self.written]
        self._clean = self._first_step()
        self.carried = [
            item
            for item, end in zip(self.written, ends)
            if any(map(self._differ, self._first_step(end), self._clean))
        ]

    def made_of_solution(self) -> tuple[list[Any], list[Any]]:
        """Return what the call before a step computes from the solution, and what it copies."""
        self._at_end.restore()
        values = self._first_step(Snapshot.of(self._parts))
        differs = map(self._differ, values, self._clean)
        return list(compress(self._others, differs)), self._copies_of_solution()

    def before_steps(self, copies: list[Any]) -> list[str]:
        """Return the warnings about a function that is called once before each step."""
        self._solver.reset()
        warnings = [
            f"update copies u into {describe(old)} before the first step too, which overwrites "
            "its initial values. Give history={old: u} in place of that line"
            for old in copies
            if self._size(values_of(old)) and not is_among(old, self._copies_of_solution())
        ]
        if self._stepping.starts_at_end:
            warnings += [
                f"{describe(item)} seems to hold the end of an earlier loop, since the Constant of "
                "load_steps is at its last step. Every sample starts from there; set both back "
                "before making the model"
                for item in self.carried
                if self._size(values_of(item))
            ][:1]
        return warnings

    def while_iterating(self) -> list[str]:
        """Return the warnings about a function that is called for each iterate."""
        self._at_end.restore()
        self._stepping.update()
        once = Snapshot.of(self._others).values
        self._stepping.update()
        each_iteration = "update is called at every Newton iteration, not once a step, and"
        warnings = [
            f"{each_iteration} each call changes {describe(item)} further. Give what accumulates "
            "over the steps as history="
            for item, values in zip(self._others, once)
            if self._differ(values_of(item), values)
        ]
        if len(self._stepping.steps) > 1:
            warnings += [
                f"{each_iteration} makes {describe(copy)} the present iterate. If it is meant to "
                "hold the step before, give history={old: u} in place of that line"
                for copy in self._copies_of_solution()
                if is_among(copy, inputs_of(self._solver.forms))
            ]
        return warnings

    def doubling_the_steps(self) -> list[str]:
        """Warn of a function that also does what ``load_steps`` and ``history`` do."""
        stepping = self._stepping
        self._at_end.restore()
        iterate = Snapshot.of(self._parts if self._solver.iterates else [])
        self._solver.reset()
        self._binding.assign(self._theta)
        with stepping.sample(whole=False):
            stepping.enter(0)
            iterate.restore()
            loads = [] if stepping.load is None else [stepping.load]
            before = Snapshot.of([*loads, *stepping.history]).values
            stepping.update()
        changed = [
            item
            for item, values in zip([*loads, *stepping.history], before)
            if self._differ(values_of(item), values)
        ]
        return [
            "update changes the Constant of load_steps, which the model has set for the step "
            "already. Leave that line out"
            if item is stepping.load
            else f"update copies u into {describe(item)}, which history sets already, and at the "
            "right moment. Leave that line out"
            for item in changed
            if item is stepping.load or self._is_copy_of_solution(item)
        ]

    def _first_step(self, kept: Snapshot | None = None) -> list[Array]:
        """Return what the first step is assembled with, if some values are not put back."""
        self._solver.reset()
        if kept is not None:
            kept.restore()
        self._binding.assign(self._theta)
        self._stepping.enter_first_step()
        return Snapshot.of(self._others).values

    def _copies_of_solution(self) -> list[Any]:
        return [
            item
            for item in self._others
            if self._is_copy_of_solution(item) and self._size(values_of(item))
        ]

    def _is_copy_of_solution(self, item: Any) -> bool:
        differs = (not np.array_equal(values_of(item), part.x.array) for part in self._parts)
        return not all(map(self._binding.comm.allreduce, differs))

    def _differ(self, a: Array, b: Array) -> bool:
        return differ(a, b, self._binding.comm)

    def _size(self, values: Array) -> float:
        return largest(values, self._binding.comm)
