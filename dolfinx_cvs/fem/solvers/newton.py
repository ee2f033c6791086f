"""Solving a nonlinear problem step by step, and recovering where Newton's method fails."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.forms import with_fixed_quadrature
from dolfinx_cvs.fem.solvers.balance import UNBALANCED
from dolfinx_cvs.fem.solvers.constraints import Constraints
from dolfinx_cvs.fem.solvers.interface import Context, Solver
from dolfinx_cvs.fem.solvers.nonlinear_system import TOLERANCE, Attempt, NonlinearSystem
from dolfinx_cvs.fem.solvers.null_space import NullSpace
from dolfinx_cvs.fem.solvers.options import UserOptions
from dolfinx_cvs.fem.solvers.singularity import arbitrary_outputs, null_vector
from dolfinx_cvs.fem.solvers.stepping import Stepping
from dolfinx_cvs.fem.solvers.system import LinearSystem
from dolfinx_cvs.fem.unknowns import Unknowns
from dolfinx_cvs.models.errors import SolverError
from dolfinx_cvs.models.model import Event, Review

LEFT_AT_PINS = 1e-6  # of the largest residual; the errors of all other equations add up there
SMALLEST_SHARE = 2.0**-10  # of a step: where Abaqus' five cutbacks to a quarter give up too
# A first step that goes this many times as far as the solution lies has left Kantorovich's ball, in
# which Newton's method keeps to its branch. A bent beam may then settle in an inverted shape.
OVERSHOOT = 2.0
FULL_STEPS = Event("Newton's method recovered by full steps, after its line search had failed")
HALVED_STEPS = Event("Newton's method recovered by taking a load step in smaller parts")


class NewtonSolver(Solver):
    """Solves ``F(u; v) = 0``.

    Args:
        residual: The residual, as one form.
        jacobian: The Jacobian, or ``None`` for the residual's derivative.
        preconditioner: The form to precondition with, if any.
        unknowns: The solution.
        constraints: The Dirichlet conditions.
        stepping: The steps of a sample.
        options: The user's options for PETSc.
        null_space: The Jacobian's null space, if the user has declared one.
        recover: Whether to try other ways when a step fails.

    Attributes:
        residual_norms: For each step of the last sample, the norm at each iteration.
    """

    iterates = True

    def __init__(
        self,
        residual: ufl.Form,
        jacobian: ufl.Form | None,
        preconditioner: ufl.Form | None,
        unknowns: Unknowns,
        constraints: Constraints,
        stepping: Stepping,
        options: UserOptions,
        null_space: NullSpace | None,
        recover: bool,
    ) -> None:
        if jacobian is None:
            jacobian = unknowns.derivative(with_fixed_quadrature(residual), 1)
        if jacobian.empty():
            raise ValueError("F does not depend on u: write it with u in place of a trial function")
        super().__init__(unknowns, constraints, stepping, [residual, jacobian], preconditioner)
        self._options, self._null_space, self._recovers = options, null_space, recover
        self._kernels = [unknowns.local_form(form, as_given=True) for form in self.all_forms]

    def forget(self) -> None:
        """Take the state of a solver that has never been prepared."""
        self._system: NonlinearSystem | None = None
        self._linearised: LinearSystem | None = None
        self._is_checked = False
        self.residual_norms: list[list[float]] = []

    def prepare(self, context: Context) -> None:
        """Create the solver if there is none, and have its next Jacobian checked."""
        self.ensure_ready(context)
        self._is_checked = False

    def ensure_ready(self, context: Context) -> None:
        """Create the solver if there is none."""
        if self._system is None:
            parts = self.unknowns, self.constraints, self.stepping.update
            self._system = NonlinearSystem(self._kernels, *parts, self._options, self._null_space)

    def solve(self, context: Context, theta: Array | None) -> Iterator[bool]:
        """Solve each step by Newton's method, from the solution of the step before."""
        stepping, system, self.residual_norms = self.stepping, self._system, []
        assert system is not None
        self._largest, self._full_steps_first, recoveries = 0.0, False, set[Event | None]()
        with stepping.sample():
            self.unknowns.from_parts()
            system.begin_sample()
            for step in range(len(stepping.steps)):
                stepping.enter(step)
                recoveries.add(self._solve_step(system, step))
                if not self._is_checked and system.has_iterated:
                    self._check_first_solve(system, context)
                yield step == len(stepping.steps) - 1
                stepping.advance()
        self.events.update(filter(None, recoveries))

    def close(self) -> None:
        """Free the PETSc objects."""
        for system in (self._system, self._linearised):
            if system is not None:
                system.destroy()
        self.forget()

    def definition(self) -> list[Any]:
        """Add the null space."""
        return [*super().definition(), self._null_space and self._null_space.vectors]

    def residual(self) -> ufl.Form:
        """Return ``F``."""
        return with_fixed_quadrature(self.forms[0])

    def linearised(self) -> LinearSystem:
        """Return the system of the true Jacobian; the user's may only serve Newton's method."""
        jacobian = self.unknowns.local_form(self.unknowns.derivative(self.residual(), 1))
        assert jacobian.pattern is not None
        if self._linearised is not None:
            self._linearised.destroy()
        self._linearised = LinearSystem(
            self.unknowns.numbering,
            jacobian.pattern,
            self.constraints.fixed,
            jacobian.assemble(),
            null_space=self._null_space,
        )
        return self._linearised

    def _solve_step(self, system: NonlinearSystem, step: int) -> Event | None:
        """Solve a step, and return how that had to be recovered, if it had."""
        null = self._null_space
        self.residual_norms.append([])
        system.begin_step()
        start = system.x.array.copy()
        if null is not None and not self._is_checked:
            system.take(start)
            assert self._kernels[1].pattern is not None
            null.check(self._kernels[1].pattern.matrix(self._kernels[1].assemble()))

        attempts = self._attempts(system, 1.0, 1.0)
        recovery = FULL_STEPS if self._full_steps_first else None
        if all(attempt.failure for attempt in attempts.values()):
            reached = self._take_in_parts(system) if self._halving_may_help(attempts) else None
            if reached != 1:
                raise SolverError(self._explained(attempts, step, reached))
            recovery = HALVED_STEPS
        if null is not None:
            self._leave_null_space(system, null, start)
        system.take_unless_held(system.x)
        return recovery

    def _attempts(self, system: NonlinearSystem, share: float, part: float) -> dict[bool, Attempt]:
        """Solve for a share of the step, as the options say and by full steps, until one works.

        If all attempts fail, the iterate and what ``update`` has written are as they were.

        Args:
            system: The equations.
            share: How much of the step to reach.
            part: How much of that is yet to go.

        Returns:
            Each attempt, by whether it took full steps.
        """
        ways, attempts = [False], {}
        if self._recovers and system.may_take_full_steps:
            ways = [self._full_steps_first, not self._full_steps_first]
        for full_steps in ways:
            attempt = system.solve(share, full_steps)
            if (full_steps or part < 1) and not attempt.failure:
                overshot = attempt.first_move > OVERSHOOT * attempt.whole_move
                if (overshot and part > SMALLEST_SHARE) or self._has_snapped(system, attempt):
                    attempt = replace(attempt, failure="a jump that may lead to another solution")
            attempts[full_steps] = attempt
            if not attempt.failure:
                self.residual_norms[-1] += attempt.norms
                self._largest, self._left = max([self._largest, *attempt.norms[:1]]), attempt.left
                self._full_steps_first = full_steps
                break
            system.undo_attempt()
        return attempts

    def _has_snapped(self, system: NonlinearSystem, attempt: Attempt) -> bool:
        """Look for a snap-through, unless the attempt had only rounding errors to remove."""
        return attempt.whole_move > TOLERANCE * system.x.norm() and system.has_snapped_through()

    def _halving_may_help(self, attempts: dict[bool, Attempt]) -> bool:
        is_finite = np.isfinite(attempts[False].norms[:1]).any()
        is_users_limit = "snes_max_it" in self._options.values and all(
            attempt.failure == "DIVERGED_MAX_IT" for attempt in attempts.values()
        )
        return self._recovers and bool(is_finite) and not is_users_limit

    def _take_in_parts(self, system: NonlinearSystem) -> float:
        """Halve the part of the step after a failure, and double it after a success.

        The history stays as it is, so the last part solves the step's own equations.

        Returns:
            The share of the step that has been reached.
        """
        reached, part = 0.0, 0.5
        while reached < 1 and part >= SMALLEST_SHARE:
            attempts = self._attempts(system, reached + part, part)
            if all(attempt.failure for attempt in attempts.values()):
                part /= 2
            else:
                reached += part
                part = min(2 * part, 1 - reached)
        return reached

    def _explained(self, attempts: dict[bool, Attempt], step: int, reached: float | None) -> str:
        self.residual_norms[-1] += attempts[False].norms
        text = f"the nonlinear solver did not converge{self.stepping.place(step)}: "
        text += f"{attempts[False].failure}"
        if len(attempts) > 1:
            text += f", and {attempts[True].failure} without the line search"
        if reached:
            return (
                f"{text}. In smaller parts it got through {reached:.1%} of the step, so the load "
                "may be past a limit or a collapse there"
            )
        if reached == 0:
            text += ". Smaller parts of the step failed too"
        return f"{text}. Check for a singular Jacobian or a NaN, and the limits in petsc_options"

    def _leave_null_space(self, system: NonlinearSystem, null: NullSpace, start: Array) -> None:
        """Keep the solution's part in the null space as it was, and check that it still solves."""
        allowed = max(100 * self._left, LEFT_AT_PINS * self._largest)
        if self.unknowns.comm.allreduce(system.at_pins) > allowed * np.sqrt(system.x.size):
            raise SolverError(UNBALANCED)
        system.x.array[:] = start + null.removed(system.x.array - start)
        if system.residual_norm() > allowed:
            raise SolverError(
                "F changes when a vector of nullspace is added to the solution, so that is no null "
                "space of this problem; fix one value by a Dirichlet condition instead"
            )

    def _check_first_solve(self, system: NonlinearSystem, context: Context) -> None:
        """Look for options that were not used, and for a singular Jacobian."""
        comm = self.unknowns.comm
        self.remarks = Review(warnings=self._options.warnings(system.unused, comm))
        if system.ksp is not None and (null := null_vector(system.ksp)) is not None:

            def outputs(owned: Array) -> Array:
                system.take(owned)
                return context.outputs()

            solution = system.x.array.copy()
            self.remarks.warnings += arbitrary_outputs(null, solution, [outputs], comm)
        self._is_checked = True
