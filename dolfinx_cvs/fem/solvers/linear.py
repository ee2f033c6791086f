"""Solving a linear problem, once or step by step, with as few factorisations as it allows."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import ufl

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.assembly import MappedForm
from dolfinx_cvs.fem.coefficients import Snapshot, is_among
from dolfinx_cvs.fem.forms import acting_on, inputs_of, total, with_fixed_quadrature
from dolfinx_cvs.fem.pattern import Pattern
from dolfinx_cvs.fem.solvers import tuning, users_solver
from dolfinx_cvs.fem.solvers.assemblers import Assembler, Assemblers, SteppedLoad
from dolfinx_cvs.fem.solvers.balance import check_balance, imbalance
from dolfinx_cvs.fem.solvers.constraints import Constraints
from dolfinx_cvs.fem.solvers.interface import Context, Solver
from dolfinx_cvs.fem.solvers.matrix import Lifting
from dolfinx_cvs.fem.solvers.null_space import NullSpace
from dolfinx_cvs.fem.solvers.options import UserOptions
from dolfinx_cvs.fem.solvers.petsc import block_index_sets, set_rigid_body_modes
from dolfinx_cvs.fem.solvers.stepping import Stepping
from dolfinx_cvs.fem.solvers.system import LinearSystem
from dolfinx_cvs.fem.solvers.tuning import Trial, WarmStart
from dolfinx_cvs.fem.unknowns import Unknowns
from dolfinx_cvs.inputs.draws import RandomDraws
from dolfinx_cvs.models.errors import SolverError
from dolfinx_cvs.models.model import Event, Review
from dolfinx_cvs.runtime.threads import one_blas_thread

log = logging.getLogger(__name__)

NOTED_IMBALANCE = 1e-3  # of a load; less is the error of its quadrature
LOOSE_TOLERANCE = Event(
    "the solver of petsc_options reached only PETSc's default tolerance, ksp_rtol = 1e-5, whose "
    "effect the error bars do not cover"
)


class LinearSolver(Solver):
    """Solves ``a(u, v) = L(v)``.

    Args:
        a: The bilinear form, as one form.
        load: The linear form.
        preconditioner: The form to precondition with, if any. It serves the user's options.
        unknowns: The solution.
        constraints: The Dirichlet conditions.
        stepping: The steps of a sample.
        options: The user's options for PETSc.
        null_space: The operator's null space, if the user has declared one.

    Attributes:
        pattern: The layout of the operator's local entries.
    """

    def __init__(
        self,
        a: ufl.Form,
        load: ufl.Form,
        preconditioner: ufl.Form | None,
        unknowns: Unknowns,
        constraints: Constraints,
        stepping: Stepping,
        options: UserOptions,
        null_space: NullSpace | None,
    ) -> None:
        if a.empty():
            raise ValueError("a must be a bilinear form, and is empty")
        if any(map(unknowns.includes, inputs_of([a, load]))):
            raise ValueError(
                "a and L must not contain the solution u: use NonlinearModel, or for the solution "
                "of the step before a Function of its own, with history={u_old: u}"
            )
        super().__init__(unknowns, constraints, stepping, [a, load], preconditioner)
        self._options, self._null_space = options, null_space
        used = self.all_forms if options.values else self.forms
        self._kernels = [unknowns.local_form(form, as_given=True) for form in used]
        assert self._kernels[0].pattern is not None
        self.pattern: Pattern = self._kernels[0].pattern
        self._lifting = Lifting(self.pattern, constraints.fixed)

    @property
    def description(self) -> str:
        """How samples are assembled and solved, in words."""
        assembly = "a sparse map" if isinstance(self._operator, MappedForm) else "kernels"
        return f"assembly by {assembly}, solves by {self.system.strategy.name}"

    @property
    def system(self) -> LinearSystem:
        """The PETSc objects of a solver that is ready."""
        assert self._system is not None
        return self._system

    def forget(self) -> None:
        """Take the state of a solver that has never been prepared."""
        self._system: LinearSystem | None = None
        self._tuned_for: Snapshot | None = None
        self._start: WarmStart | None = None

    def prepare(self, context: Context) -> None:
        """Precompute the assembly and choose the solver, unless nothing has changed."""
        if self._system is not None and self._is_tuned():
            return
        self.close()
        binding, steps = context.binding, len(self.stepping.steps)
        with one_blas_thread():
            self.enter_first_step(
                context.binding, RandomDraws(0, "assembly", binding.dimension)(0, 1)[0]
            )
            self._mapped_mesh = Snapshot.of([self.geometry])
            assemblers = Assemblers(self.unknowns, binding.coefficients, self.stepping)
            self._operator: Assembler = assemblers.fastest(self._kernels[0])
            self._load = (
                assemblers.stepped_load(self._kernels[1])
                if steps > 1
                else SteppedLoad(assemblers.fastest(self._kernels[1]), True, [])
            )
            nominal = self._trial(context, np.zeros(binding.dimension))
            system = self._new_system(nominal)
            try:
                self._choose_strategy(system, nominal, context)
            except BaseException:
                system.destroy()
                raise
            self._accuracy = users_solver.AccuracyCheck(system)
            self._system, self._tuned_for = system, context.fixed_values()
            log.debug("solving for %d unknowns by %s", system.size, system.strategy.name)

    def ensure_ready(self, context: Context) -> None:
        """Prepare if need be, and stop trusting the tuning if the user has changed a value."""
        if self._system is None:
            self.prepare(context)
        elif self._tuned_for is not None and not self._is_tuned():
            # The user may change it before every call, so tuning anew is left to the next run.
            self._use_kernels()
            self._start = self._tuned_for = None
            self._system.distrust_trials()

    def solve(self, context: Context, theta: Array | None) -> Iterator[bool]:
        """Solve each step, and refactorise only if the operator has changed."""
        stepping, system, u = self.stepping, self.system, self.unknowns.values
        guess = None if theta is None or self._start is None else self._start(theta)
        changing, assembled_for, last = self._changing_inputs(), None, len(stepping.steps) - 1
        events = set[Event]()
        with stepping.sample():
            self._load.begin()
            system.begin_sample()
            for step in range(last + 1):
                stepping.enter(step)
                stepping.update()
                if assembled_for is None or (changing and self._any_rank(assembled_for.changes())):
                    if stepping.has_update and self._any_rank(self._mapped_mesh.changes()):
                        self._use_kernels()
                    entries, assembled_for = self._operator.assemble(), Snapshot.of(changing)
                    system.load(entries, *(kernel.assemble() for kernel in self._kernels[2:]))
                load, boundary = self._lifted(entries)
                try:
                    free = system.solve(load, guess=guess, trust_factors=step > 0, is_sample=True)
                    check_balance(system, load, free)
                except SolverError as error:
                    raise SolverError(f"{error}{stepping.place(step)}") if last else error from None
                guess = None if guess is None else free
                if system.latest.rtol is None:
                    events.add(LOOSE_TOLERANCE)
                if system.latest.is_users and self._accuracy.is_far_off(load, free):
                    events.add(users_solver.FAR_OFF)
                np.add(free, boundary, out=u)
                self.unknowns.to_parts()
                yield step == last
                stepping.advance()
        self.events.update(events)

    def close(self) -> None:
        """Free the PETSc objects."""
        if self._system is not None:
            self._system.destroy()
        self.forget()

    def definition(self) -> list[Any]:
        """Add the null space."""
        return [*super().definition(), self._null_space and self._null_space.vectors]

    def residual(self) -> ufl.Form:
        """Return ``a(u, v) - L(v)`` for the solution."""
        a, load = map(with_fixed_quadrature, self.forms)
        return total([acting_on(a, 1, self.unknowns.functions), -load])

    def linearised(self) -> LinearSystem:
        """Return the system, which holds the matrix of the last solve."""
        return self.system

    def assemble(self) -> tuple[Array, Array, Array]:
        """Return the local matrix entries, the load less the lifting, and the Dirichlet values."""
        self._load.begin()
        entries = self._operator.assemble()
        return entries, *self._lifted(entries)

    def _use_kernels(self) -> None:
        """Give up the sparse maps, which hold the fixed values and the mesh as they were."""
        self._operator, self._load = self._kernels[0], SteppedLoad(self._kernels[1], True, [])
        self._load.begin()

    def _new_system(self, nominal: Trial) -> LinearSystem:
        """Return the system of the nominal draw, whose values the coefficients must hold."""
        numbering, options = self.unknowns.numbering, self._options
        system = LinearSystem(
            numbering,
            self.pattern,
            self.constraints.fixed,
            nominal.entries,
            not options.values and tuning.suits_native_factors(numbering),
            self._null_space,
            options.matrix_type if options.values else "aij",
        )
        system.blocks = block_index_sets(self.unknowns, options.values)
        for kernel in self._kernels[2:]:
            assert kernel.pattern is not None
            system.precondition_with(kernel.pattern, kernel.assemble())
        if not system.renumbered:
            set_rigid_body_modes(numbering, system.preconditioning_matrix)
        return system

    def _choose_strategy(self, system: LinearSystem, nominal: Trial, context: Context) -> None:
        trial_at, steps = partial(self._trial, context), len(self.stepping.steps)
        reuses_factors = steps > 1 and not self._seems_to_change()
        trials = [trial_at(theta) for theta in tuning.trial_draws(context.binding.dimension)]
        tuning.find_symmetry(system, nominal, trials)
        warnings = []
        if self._options.values:
            warnings = users_solver.adopt(system, self._options.values, nominal.load)
        else:
            smooth = context.binding.inputs.without_remainders
            self._start = tuning.tune(
                system, nominal, trials, trial_at, smooth, steps, reuses_factors
            )
        warnings += tuning.check_uniqueness(system, nominal, trial_at)
        warnings += self._options.warnings(system.strategy.unused, system.comm)
        self.remarks = Review(self._balance_notes(system, nominal.load), warnings)

    def _lifted(self, entries: Array) -> tuple[Array, Array]:
        load, boundary = self._load.assemble(), self.constraints.values()
        if boundary.any():
            self._lifting.subtract(load, entries, boundary)
        return load, boundary

    def _changing_inputs(self) -> list[Any]:
        """Return the operator's coefficients that can change from one step to the next."""
        if len(self.stepping.steps) == 1:
            return []
        inputs, state = inputs_of(self.forms[:1]), self.stepping.state()
        if self.stepping.has_update:
            return [*inputs, self.geometry]
        return [c for c in inputs if is_among(c, state)]

    def _seems_to_change(self) -> bool:
        """Tell whether the operator is likely to change from step to step."""
        stepping = self.stepping
        changing = [*stepping.history, stepping.load, *stepping.update.seen_written()]
        return any(is_among(c, changing) for c in [*inputs_of(self.forms[:1]), self.geometry])

    def _is_tuned(self) -> bool:
        return self._tuned_for is not None and not self._any_rank(self._tuned_for.changes())

    def _any_rank(self, flags: list[bool]) -> bool:
        comm = self.unknowns.comm
        return any(flags) if comm.size == 1 else bool(comm.allreduce(any(flags)))

    def _trial(self, context: Context, theta: Array) -> Trial:
        self.enter_first_step(context.binding, theta)
        entries, load, boundary = self.assemble()
        if self._null_space is not None and not self._any_rank([not np.isfinite(entries).all()]):
            self._null_space.check(self.pattern.matrix(entries))

        def outputs(free: Array) -> Array:
            self.enter_first_step(context.binding, theta)
            self.unknowns.set(free + boundary)
            return context.outputs()

        return Trial(theta, entries, load, outputs)

    def _balance_notes(self, system: LinearSystem, load: Array) -> list[str]:
        if (share := imbalance(system, load)) < NOTED_IMBALANCE:
            return []
        return [f"{share:.1%} of the nominal load lies in the null space, and is removed from it"]
