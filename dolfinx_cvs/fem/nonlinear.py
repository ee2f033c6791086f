"""The model of a nonlinear variational problem, with load steps and history."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as assembly
from petsc4py import PETSc

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.assembly import LocalForm
from dolfinx_cvs.fem.base import FiniteElementModel, checked_form
from dolfinx_cvs.fem.coefficients import Snapshot, describe, is_among
from dolfinx_cvs.fem.forms import derivative, with_fixed_quadrature
from dolfinx_cvs.fem.jit import compile_expression, compile_form
from dolfinx_cvs.fem.meshes import cell_counts
from dolfinx_cvs.fem.solvers.petsc import (
    PREFIX,
    SolverError,
    checked_options,
    direct_options,
    options_set,
    reason_name,
)
from dolfinx_cvs.fem.solvers.singularity import arbitrary_outputs, null_vector
from dolfinx_cvs.fem.solvers.system import LinearSystem
from dolfinx_cvs.inputs.arguments import check_numbers, shown
from dolfinx_cvs.models.fingerprint import Fingerprint, digest
from dolfinx_cvs.models.model import Review
from dolfinx_cvs.runtime.parallel import collectively, summed

NEWTON = {"snes_rtol": 1e-10, "snes_stol": 1e-10, "snes_atol": 0.0, "snes_max_it": 50}


class NonlinearModel(FiniteElementModel):
    """The solution of ``F(u; v) = 0`` as a function of uncertain coefficients.

    Every sample starts from the values that ``u`` and the history variables have when the model
    is made, so samples do not depend on their order. A run puts back all that it has changed.

    Args:
        F: The residual UFL form.
        u: The function that receives the solution.
        output: As for :class:`LinearModel`.
        parameters: As for :class:`LinearModel`.
        bcs: The Dirichlet conditions.
        J: The Jacobian; by default the derivative of ``F``.
        petsc_options: Options for the SNES. The default is Newton's method with a direct solver.
        load_steps: A ``Constant`` and the values it takes in turn.
        history: Maps each history ``Function`` to the ``Function`` or UFL expression whose value
            it takes after each step.
        update: Called whenever ``u`` has changed, before ``F`` or ``J`` is assembled; for a
            constitutive law that UFL cannot express.
        every_step: Return the outputs after every load step, one step after another.
        name: What reports call the model.
        cost: The cost of one sample; measured if ``None``.

    Attributes:
        residual_norms: For each load step of the last sample, the norm at each Newton iteration.
    """

    def __init__(
        self,
        F: ufl.Form,
        *,
        u: fem.Function,
        output: Any,
        parameters: Mapping[Any, Any],
        bcs: Sequence[fem.DirichletBC] = (),
        J: ufl.Form | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        load_steps: tuple[fem.Constant, Sequence[Any]] | None = None,
        history: Mapping[fem.Function, Any] | None = None,
        update: Callable[[], None] | None = None,
        every_step: bool = False,
        name: str | None = None,
        cost: float | None = None,
    ) -> None:
        self._F = checked_form("F", F, 1, u)
        self._J = (
            derivative(with_fixed_quadrature(self._F), u)
            if J is None
            else checked_form("J", J, 2, u)
        )
        if self._J.empty():
            raise ValueError("F does not depend on u: write it with u in place of a trial function")
        self._load, self._steps = _checked_steps(load_steps)
        if isinstance(parameters, Mapping) and is_among(self._load, parameters):
            raise ValueError(
                "the Constant of load_steps cannot be uncertain: multiply it by another"
            )
        if history is not None and not (
            isinstance(history, Mapping) and all(isinstance(old, fem.Function) for old in history)
        ):
            raise TypeError("history must be a dict from each history Function to its new value")
        if update is not None and not callable(update):
            raise TypeError(f"update must be a function of no arguments, not {shown(update)}")
        self._history = dict(history or {})
        opaque = update is not None or bool(history)
        super().__init__([self._F, self._J], u, output, parameters, bcs, name, cost, opaque)
        if any(is_among(old, parameters) for old in self._history):
            raise ValueError("a history Function is reset for each sample, and cannot be uncertain")
        self._update, self._every_step = update, every_step
        self._options = checked_options(petsc_options)
        self._own_tolerance = "snes_rtol" not in self._options
        self._initial = Snapshot.of([u, *self._history])
        self._history_as_left = Snapshot.of(self._history)
        self._history_warnings: list[str] = []
        self._updated: list[Any] | None = None if update else []
        self._compiled = compile_form(self._F), compile_form(self._J)
        self._updates = {old: self._compiled_update(old, new) for old, new in self._history.items()}
        self._parts = self._parts_of_residual()
        self._snes: Any = None
        self._owned: list[Any] = []
        self._system: LinearSystem | None = None
        self.residual_norms: list[list[float]] = []

    def prepare(self) -> None:
        """Create the solver if there is none, and have its next Jacobian checked. Collective."""
        self._ensure_solver()
        self._is_checked = False

    @contextmanager
    def restore_on_exit(self) -> Iterator[None]:
        """Put back all that solving changes, and note a history that the user has changed."""
        differs = zip(self._history, self._initial.changes()[1:], self._history_as_left.changes())
        self._history_warnings = [
            f"{describe(old)} has changed since the model was made, but every sample starts from "
            "the history as it was then; make the model anew to start from the present one"
            for old, from_initial, from_last in differs
            if self.comm.allreduce(from_initial) and self.comm.allreduce(from_last)
        ]
        as_left = self._history_as_left
        try:
            with super().restore_on_exit():
                yield
        finally:
            self._history_as_left = as_left

    def fingerprint(self) -> Fingerprint:
        """Add the steps, the starting values and the code of the history."""
        found = super().fingerprint()
        steps = np.array(self._steps if self._load is not None else [], dtype=float)
        found.code["steps"] = digest([steps, self._every_step])
        found.code[f"start on {self.comm.size} ranks"] = digest(self._initial.values)
        expressions = any(not isinstance(new, fem.Function) for new in self._history.values())
        found.hidden_state = expressions or self._update is not None
        return found

    def review(self) -> Review:
        """Add whether the history has changed since the model was made. Collective."""
        review = super().review()
        review.warnings += self._history_warnings
        return review

    def _ensure_solver(self) -> None:
        if self._snes is not None:
            return
        space = self.u.function_space
        matrix = assembly.create_matrix(self._compiled[1])
        self._x, residual = assembly.create_vector(space), assembly.create_vector(space)
        self._snes = snes = PETSc.SNES().create(self.comm)
        self._owned = [snes, matrix, self._x, residual]
        snes.setOptionsPrefix(PREFIX)
        matrix.setOptionsPrefix(PREFIX)
        # Python's collector cannot see through PETSc, so a callback must not keep the model alive.
        model = weakref.proxy(self)
        snes.setFunction(lambda *arguments: model._assemble_residual(*arguments), residual)
        snes.setJacobian(lambda *arguments: model._assemble_jacobian(*arguments), matrix)
        snes.setMonitor(lambda _, __, norm: model.residual_norms[-1].append(norm))
        if not {"ksp_type", "pc_type"} & set(self._options):
            small = self.comm.size == 1 and len(self.u.x.array) < 5000
            direct = direct_options(
                False, "nd" if small and not space.ufl_element().is_mixed else None
            )
            self._options = direct | {"pc_factor_zeropivot": 1e-300} | self._options
        self._options = NEWTON | self._options
        with options_set(self._options):
            snes.setFromOptions()
        self._has_solved = self._is_checked = False

    def close(self) -> None:
        """Free the PETSc objects now. Collective; the model sets them up again if it is used."""
        for item in filter(None, [*self._owned, self._system]):
            item.destroy()
        self._snes, self._owned, self._system = None, [], None

    @property
    def _response_shape(self) -> tuple[int, ...]:
        return (len(self._steps) * self._outputs.size,) if self._every_step else self._outputs.shape

    def _state(self) -> list[Any]:
        # Until an update function has been seen at work, it may write to any coefficient.
        updated = self._inputs if self._updated is None else self._updated
        new = [value for value in self._history.values() if isinstance(value, fem.Function)]
        return [*self._history, *new, *updated, *[self._load] * (self._load is not None)]

    def _parts_of_residual(self) -> list[Array]:
        """Return the free, owned unknowns of each part of a mixed space, or of the whole."""
        space, fixed = self.u.function_space, self._constraints.fixed
        owned = space.dofmap.index_map.size_local * space.dofmap.index_map_bs
        parts = [np.arange(owned)]
        if space.ufl_element().is_mixed:
            parts = [np.unique(space.sub(i).dofmap.list) for i in range(space.num_sub_spaces)]
        return [dofs[(dofs < owned) & ~fixed[dofs]] for dofs in parts]

    def _compiled_update(self, old: fem.Function, new: Any) -> Any:
        if isinstance(new, fem.Function):
            if len(new.x.array) != len(old.x.array):
                raise ValueError("a history Function and its new value must be on the same space")
            return new
        if not isinstance(new, ufl.core.expr.Expr) or new.ufl_shape != old.ufl_shape:
            raise ValueError(
                f"the new value of {describe(old)} must be a Function or a UFL expression of its "
                f"shape, not {shown(new)}"
            )
        space = old.function_space
        return compile_expression(new, space.element.interpolation_points, space.mesh)

    def _take(self, x: Any) -> None:
        self.u.x.array[: x.local_size] = x.array_r
        self.u.x.scatter_forward()
        if self._update is not None:
            with collectively(self.comm):
                self._update()

    def _assemble_residual(self, snes: Any, x: Any, b: Any) -> None:
        self._take(x)
        bcs = self._constraints.bcs
        assembly.assemble_residual(snes, x, b, self.u, *self._compiled, bcs)
        if self._own_tolerance and not self.residual_norms[-1]:
            # Dirichlet values and the parts of a mixed problem have other units than each other,
            # so the smallest part of the first residual is the one that must fall by the tolerance.
            squares = summed(self.comm, [b.array_r[p] @ b.array_r[p] for p in self._parts])
            if (smallest := squares[squares > 0].min(initial=np.inf)) < np.inf:
                snes.setTolerances(rtol=NEWTON["snes_rtol"] * np.sqrt(smallest) / b.norm())

    def _assemble_jacobian(self, snes: Any, x: Any, matrix: Any, _: Any) -> None:
        if self._update is None or not self._agrees_with_u(x):
            self._take(x)
        matrix.zeroEntries()
        assembly.assemble_matrix(matrix, self._compiled[1], self._constraints.bcs)
        matrix.assemble()

    def _agrees_with_u(self, x: Any) -> bool:
        differs = not np.array_equal(self.u.x.array[: x.local_size], x.array_r)
        return not self.comm.allreduce(differs)

    def _respond(self, exact: bool = False) -> Array:
        before = Snapshot.of(self._inputs) if self._updated is None else None
        self._initial.restore()
        self._x.array[:] = self.u.x.array[: self._x.local_size]
        self.residual_norms = []
        outputs = []
        try:
            for step, value in enumerate(self._steps):
                if self._load is not None:
                    self._load.value = value
                self._newton(step)
                if not self._is_checked and self._snes.getLinearSolveIterations():
                    self._check_uniqueness()
                if self._every_step or step == len(self._steps) - 1:
                    outputs.append(self._outputs.evaluate())
                self._advance_history()
        finally:
            self._history_as_left = Snapshot.of(self._history)
        if before is not None:
            changed = summed(self.comm, before.changes())
            self._updated = [c for c, ranks in zip(self._inputs, changed) if ranks]
        return np.concatenate(outputs)

    def _newton(self, step: int) -> None:
        self.residual_norms.append([])
        with options_set({} if self._has_solved else self._options):
            self._snes.solve(None, self._x)
        self._has_solved = self._has_solved or self._snes.getIterationNumber() > 0
        # A step that starts at equilibrium has only rounding error left to reduce.
        largest = max((norm for norms in self.residual_norms for norm in norms), default=0.0)
        # PETSc's own record of the norm is zero if the first residual was NaN.
        left = self._snes.getFunction()[0].norm()
        if not np.isfinite(left) or (
            self._snes.getConvergedReason() <= 0 and not left < 1e-10 * largest
        ):
            where = f" in load step {step + 1} of {len(self._steps)}" * (self._load is not None)
            raise SolverError(
                f"the nonlinear solver did not converge{where}: {reason_name(self._snes)}. "
                "Check for a singular Jacobian or a NaN, or take smaller load steps"
            )
        if not self._agrees_with_u(self._x):
            self._take(self._x)

    def _check_uniqueness(self) -> None:
        ksp = self._snes.getKSP()
        # A solver with bounds works on a part of the unknowns.
        whole = ksp.getOperators()[0].getSize()[0] == self._x.size
        self._solver_warnings = []
        if whole and (null := null_vector(ksp)) is not None:

            def outputs(owned: Array) -> Array:
                self._x.array[:] = owned
                self._take(self._x)
                return self._outputs.evaluate()

            solution = self._x.array.copy()
            self._solver_warnings = arbitrary_outputs(null, solution, outputs, self.comm)
        self._is_checked = True

    def _advance_history(self) -> None:
        # Every new value is found before any old one is overwritten.
        cells = np.arange(cell_counts(self.u.function_space.mesh)[1], dtype=np.int32)
        values = []
        for old, new in self._updates.items():
            before = old.x.array.copy()
            if isinstance(new, fem.Function):
                values.append(new.x.array.copy())
            else:
                old.interpolate(new, cells)
                values.append(old.x.array.copy())
                old.x.array[:] = before
        for old, value in zip(self._updates, values):
            old.x.array[:] = value

    def _residual(self) -> ufl.Form:
        if self._history or self._update or self._every_step:
            raise ValueError(
                "perturbation controls are not defined for a model with history variables, an "
                "update function or outputs at every step; use coarser meshes as controls"
            )
        return with_fixed_quadrature(self._F)

    def _linearised(self) -> LinearSystem:
        self.solve()
        # The user's Jacobian may be an approximation that only serves Newton's method.
        jacobian = LocalForm(derivative(self._residual(), self.u), self.u.function_space)
        assert jacobian.pattern is not None
        if self._system is not None:
            self._system.destroy()
        self._system = LinearSystem(
            jacobian.space, jacobian.pattern, self._constraints.fixed, jacobian.assemble()
        )
        return self._system


def _checked_steps(load_steps: Any) -> tuple[Any, Sequence[Any]]:
    """Return the Constant of the load steps and its values, or no Constant and one step."""
    if load_steps is None or (isinstance(load_steps, Sequence) and not load_steps):
        return None, [None]
    expected = "a Constant and a list of its values"
    if not (isinstance(load_steps, Sequence) and len(load_steps) == 2):
        raise ValueError(f"load_steps must be {expected}")
    load, steps = load_steps[0], check_numbers("load_steps", load_steps[1], expected)
    if not (isinstance(load, fem.Constant) and steps.ndim and len(steps)):
        raise ValueError(f"load_steps must be {expected}")
    if steps[0].size not in (1, load.value.size) or not np.isfinite(steps).all():
        raise ValueError(f"each load step must be finite, and have the shape {load.ufl_shape}")
    return load, list(steps)
