"""Solving a nonlinear problem by PETSc's SNES, step by step."""

from __future__ import annotations

import weakref
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx.fem import petsc as assembly
from petsc4py import PETSc

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.assembly import LocalForm
from dolfinx_cvs.fem.forms import derivative, with_fixed_quadrature
from dolfinx_cvs.fem.jit import compile_form
from dolfinx_cvs.fem.meshes import owned_size
from dolfinx_cvs.fem.solvers import petsc
from dolfinx_cvs.fem.solvers.constraints import Constraints
from dolfinx_cvs.fem.solvers.interface import Context, Solver
from dolfinx_cvs.fem.solvers.null_space import NullSpace
from dolfinx_cvs.fem.solvers.singularity import arbitrary_outputs, null_vector
from dolfinx_cvs.fem.solvers.stepping import Stepping
from dolfinx_cvs.fem.solvers.system import UNBALANCED, LinearSystem
from dolfinx_cvs.fem.unknowns import Unknowns
from dolfinx_cvs.models.errors import SolverError
from dolfinx_cvs.models.model import Review
from dolfinx_cvs.runtime.parallel import summed

# Tight enough that the solver's error stays far below any error bar, and with no absolute
# tolerance, which would depend on the user's units.
TOLERANCE = 1e-10
NEWTON = {"snes_rtol": TOLERANCE, "snes_stol": TOLERANCE, "snes_atol": 0.0, "snes_max_it": 50}
NATIVE_FACTOR_UP_TO = 5000  # unknowns, up to which PETSc's own LU factors beat those of MUMPS
LEFT_AT_PINS = 1e-6  # of the largest residual; the errors of all other equations add up there


class NewtonSolver(Solver):
    """Solves ``F(u; v) = 0``.

    Args:
        residual: The residual, on the whole space.
        jacobian: The Jacobian, or ``None`` for the residual's derivative.
        unknowns: The solution.
        constraints: The Dirichlet conditions.
        stepping: The steps of a sample.
        options: The user's options for PETSc.
        null_space: The Jacobian's null space, if the user has declared one.

    Attributes:
        residual_norms: For each step of the last sample, the norm at each iteration.
    """

    def __init__(
        self,
        residual: ufl.Form,
        jacobian: ufl.Form | None,
        unknowns: Unknowns,
        constraints: Constraints,
        stepping: Stepping,
        options: Mapping[str, Any],
        null_space: NullSpace | None,
    ) -> None:
        if jacobian is None:
            jacobian = derivative(with_fixed_quadrature(residual), unknowns.function)
        if jacobian.empty():
            raise ValueError("F does not depend on u: write it with u in place of a trial function")
        super().__init__(unknowns, constraints, stepping, [residual, jacobian])
        self._comm, self._u, self._null_space = unknowns.comm, unknowns.function, null_space
        self._own_tolerance = "snes_rtol" not in options
        self._options = NEWTON | self._default_linear_solver(options) | dict(options)
        self._compiled = compile_form(residual), compile_form(jacobian)
        self._parts = self._parts_of_residual()

    def forget(self) -> None:
        """Take the state of a solver that has never been prepared."""
        self._snes: Any = None
        self._owned: list[Any] = []
        self._has_solved = self._is_checked = False
        self.residual_norms: list[list[float]] = []

    def prepare(self, context: Context) -> None:
        """Create the solver if there is none, and have its next Jacobian checked."""
        self.ensure_ready(context)
        self._is_checked = False

    def ensure_ready(self, context: Context) -> None:
        """Create the solver if there is none."""
        if self._snes is not None:
            return
        space = self.unknowns.space
        matrix = assembly.create_matrix(self._compiled[1])
        self._x, residual = assembly.create_vector(space), assembly.create_vector(space)
        self._snes = snes = PETSc.SNES().create(self._comm)
        self._owned = [snes, matrix, self._x, residual]
        snes.setOptionsPrefix(petsc.PREFIX)
        matrix.setOptionsPrefix(petsc.PREFIX)
        if self._options.get("pc_type") not in ("lu", "cholesky"):
            petsc.set_rigid_body_modes(space, matrix)
        # Python's collector cannot see through PETSc, so a callback must not keep this alive.
        solver = weakref.proxy(self)
        snes.setFunction(lambda *arguments: solver._assemble_residual(*arguments), residual)
        snes.setJacobian(lambda *arguments: solver._assemble_jacobian(*arguments), matrix)
        snes.setMonitor(lambda _, __, norm: solver.residual_norms[-1].append(norm))
        with petsc.options_set(self._options):
            snes.setFromOptions()
        petsc.set_blocks(snes.getKSP(), petsc.block_index_sets(self.unknowns, self._options))

    def solve(self, context: Context, theta: Array | None) -> Iterator[bool]:
        """Solve each step by Newton's method, from the solution of the step before."""
        stepping, self.residual_norms = self.stepping, []
        with stepping.sample():
            self._x.array[:] = self._u.x.array[: self._x.local_size]
            for step in range(len(stepping.steps)):
                stepping.enter(step)
                self._newton(step)
                if not self._is_checked and self._snes.getLinearSolveIterations():
                    self._check_uniqueness(context)
                yield step == len(stepping.steps) - 1
                stepping.advance()

    def close(self) -> None:
        """Free the PETSc objects."""
        for item in self._owned:
            item.destroy()
        self.forget()

    def definition(self) -> list[Any]:
        """Add the null space."""
        return [*super().definition(), self._null_space and self._null_space.vectors]

    def residual(self) -> ufl.Form:
        """Return ``F``."""
        return with_fixed_quadrature(self.forms[0])

    def linearised(self) -> LinearSystem:
        """Return the system of the true Jacobian; the user's may only serve Newton's method."""
        space = self.unknowns.space
        jacobian = LocalForm(derivative(self.residual(), self._u), space)
        assert jacobian.pattern is not None
        for earlier in self._owned[4:]:
            earlier.destroy()
        fixed, entries = self.constraints.fixed, jacobian.assemble()
        system = LinearSystem(space, jacobian.pattern, fixed, entries, null_space=self._null_space)
        self._owned[4:] = [system]
        return system

    def _default_linear_solver(self, options: Mapping[str, Any]) -> dict[str, Any]:
        if {"ksp_type", "pc_type"} & set(options):
            return {}
        small = self._comm.size == 1 and len(self._u.x.array) < NATIVE_FACTOR_UP_TO
        mixed = self.unknowns.space.ufl_element().is_mixed
        direct = petsc.direct_options(False, "nd" if small and not mixed else None, mixed)
        # PETSc judges pivots by their absolute size, which depends on the user's units.
        return direct | {"pc_factor_zeropivot": 1e-300}

    def _parts_of_residual(self) -> list[Array]:
        """Return the free, owned unknowns of each part of a mixed space, or of the whole."""
        space, fixed = self.unknowns.space, self.constraints.fixed
        owned = owned_size(space)
        parts = [np.arange(owned)]
        if space.ufl_element().is_mixed:
            parts = [np.unique(space.sub(i).dofmap.list) for i in range(space.num_sub_spaces)]
        return [dofs[(dofs < owned) & ~fixed[dofs]] for dofs in parts]

    def _take(self, x: Any) -> None:
        self._u.x.array[: x.local_size] = x.array_r
        self._u.x.scatter_forward()
        self.unknowns.to_parts()
        self.stepping.update()

    def _agrees_with_u(self, x: Any) -> bool:
        return not self._comm.allreduce(
            not np.array_equal(self._u.x.array[: x.local_size], x.array_r)
        )

    def _assemble_residual(self, snes: Any, x: Any, b: Any) -> None:
        self._take(x)
        assembly.assemble_residual(
            snes, x, b, self._u, *self._compiled, self.constraints.on_whole_space()
        )
        if (null := self._null_space) is not None:
            if null.is_left:
                b.array[:] = null.removed(b.array_r)
            pinned = null.pinned[: b.local_size]
            self._at_pins = np.abs(b.array_r[pinned]).sum()
            b.array[pinned] = 0.0
        if self._own_tolerance and not self.residual_norms[-1]:
            # Dirichlet values and the parts of a mixed problem have other units than each other,
            # so the smallest part of the first residual is the one that must fall by the tolerance.
            squares = summed(self._comm, [b.array_r[p] @ b.array_r[p] for p in self._parts])
            if (smallest := squares[squares > 0].min(initial=np.inf)) < np.inf:
                snes.setTolerances(rtol=TOLERANCE * np.sqrt(smallest) / b.norm())

    def _assemble_jacobian(self, snes: Any, x: Any, matrix: Any, _: Any) -> None:
        if not (self.stepping.has_update and self._agrees_with_u(x)):
            self._take(x)
        matrix.zeroEntries()
        assembly.assemble_matrix(matrix, self._compiled[1], self.constraints.on_whole_space())
        matrix.assemble()
        if self._null_space is not None:
            pins = np.flatnonzero(self._null_space.pinned[: x.local_size]).astype(PETSc.IntType)
            matrix.zeroRowsColumns(
                pins + matrix.getOwnershipRange()[0], matrix.norm(PETSc.NormType.INFINITY)
            )

    def _newton(self, step: int) -> None:
        snes, null, start = self._snes, self._null_space, self._x.array.copy()
        self.residual_norms.append([])
        if null is not None and not self._is_checked:
            self._take(self._x)
            jacobian = LocalForm(self.forms[1], self.unknowns.space)
            assert jacobian.pattern is not None
            null.check(jacobian.pattern.matrix(jacobian.assemble()))
        with petsc.options_set({} if self._has_solved else self._options):
            snes.solve(None, self._x)
        self._has_solved = self._has_solved or snes.getIterationNumber() > 0
        # A step that starts at equilibrium has only rounding error left to reduce.
        largest = max((norm for norms in self.residual_norms for norm in norms), default=0.0)
        # PETSc's own record of the norm is zero if the first residual was NaN.
        left = snes.getFunction()[0].norm()
        if not np.isfinite(left) or (
            snes.getConvergedReason() <= 0 and not left <= TOLERANCE * largest
        ):
            raise SolverError(
                f"the nonlinear solver did not converge{self.stepping.place(step)}: "
                f"{petsc.reason_name(snes)}. Check for a singular Jacobian or a NaN, or take "
                "smaller load steps"
            )
        if null is not None:
            self._leave_null_space(null, start, max(100 * left, LEFT_AT_PINS * largest))
        if not self._agrees_with_u(self._x):
            self._take(self._x)

    def _leave_null_space(self, null: NullSpace, start: Array, allowed: float) -> None:
        """Keep the solution's part in the null space as it was, and check that it still solves."""
        residual = self._snes.getFunction()[0]
        if self._comm.allreduce(self._at_pins) > allowed * np.sqrt(self._x.size):
            raise SolverError(UNBALANCED)
        self._x.array[:] = start + null.removed(self._x.array - start)
        self._snes.computeFunction(self._x, residual)
        if residual.norm() > allowed:
            raise SolverError(
                "F changes when a vector of nullspace is added to the solution, so that is no null "
                "space of this problem; fix one value by a Dirichlet condition instead"
            )

    def _check_uniqueness(self, context: Context) -> None:
        ksp, self.remarks = self._snes.getKSP(), Review()
        # A solver with bounds works on a part of the unknowns.
        whole = ksp.getOperators()[0].getSize()[0] == self._x.size
        if whole and (null := null_vector(ksp)) is not None:

            def outputs(owned: Array) -> Array:
                self._x.array[:] = owned
                self._take(self._x)
                return context.outputs()

            solution = self._x.array.copy()
            self.remarks.warnings = arbitrary_outputs(null, solution, [outputs], self._comm)
        self._is_checked = True
