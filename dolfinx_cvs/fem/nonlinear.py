"""The model of a nonlinear variational problem, with load steps and history."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as assembly
from petsc4py import PETSc

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.assembly import LocalForm
from dolfinx_cvs.fem.base import FiniteElementModel, checked_form
from dolfinx_cvs.fem.forms import derivative, pinned
from dolfinx_cvs.fem.jit import compile_expression, compile_form
from dolfinx_cvs.fem.meshes import cell_counts
from dolfinx_cvs.fem.petsc import PREFIX, SolverError, direct_options, options_set, reason_name
from dolfinx_cvs.fem.system import LinearSystem
from dolfinx_cvs.sampling.parallel import collectively

NEWTON = {"snes_rtol": 1e-10, "snes_stol": 1e-10, "snes_atol": 0.0, "snes_max_it": 50}


class NonlinearModel(FiniteElementModel):
    """The solution of ``F(u; v) = 0`` as a function of uncertain coefficients.

    Every sample starts from the values that ``u`` and the history variables have when the model
    is made, so samples do not depend on their order.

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
        self._J = derivative(pinned(self._F), u) if J is None else checked_form("J", J, 2, u)
        if self._J.empty():
            raise ValueError("F does not depend on u: write it with u in place of a trial function")
        self._load: Any = load_steps[0] if load_steps else None
        self._steps: Sequence[Any] = load_steps[1] if load_steps else [None]
        if load_steps and not (isinstance(self._load, fem.Constant) and len(self._steps)):
            raise ValueError("load_steps must be a Constant and a list of its values")
        if any(self._load is coefficient for coefficient in parameters):
            raise ValueError(
                "the Constant of load_steps cannot be uncertain: multiply it by another"
            )
        self._history = dict(history or {})
        opaque = update is not None or bool(history)
        super().__init__([self._F, self._J], u, output, parameters, bcs, name, cost, opaque)
        self._update, self._every_step = update, every_step
        self._options = dict(petsc_options or {})
        self._initial = [(f.x.array, f.x.array.copy()) for f in (u, *self._history)]
        self._compiled = compile_form(self._F), compile_form(self._J)
        self._updates = {old: self._compiled_update(old, new) for old, new in self._history.items()}
        self._snes: Any = None
        self._owned: list[Any] = []
        self._system: LinearSystem | None = None
        self.residual_norms: list[list[float]] = []

    def prepare(self) -> None:
        """Create the solver, once. Collective."""
        if self._snes is not None:
            return
        space = self.u.function_space
        matrix = assembly.create_matrix(self._compiled[1])
        self._x, residual = assembly.create_vector(space), assembly.create_vector(space)
        self._snes = snes = PETSc.SNES().create(self.comm)
        self._owned = [snes, matrix, self._x, residual]
        snes.setOptionsPrefix(PREFIX)
        matrix.setOptionsPrefix(PREFIX)
        snes.setFunction(self._assemble_residual, residual)
        snes.setJacobian(self._assemble_jacobian, matrix)
        snes.setMonitor(lambda _, __, norm: self.residual_norms[-1].append(norm))
        if not {"ksp_type", "pc_type"} & set(self._options):
            small = self.comm.size == 1 and len(self.u.x.array) < 5000
            direct = direct_options(
                False, "nd" if small and not space.ufl_element().is_mixed else None
            )
            self._options = direct | {"pc_factor_zeropivot": 1e-300} | self._options
        self._options = NEWTON | self._options
        with options_set(self._options):
            snes.setFromOptions()
        self._has_solved = False

    def close(self) -> None:
        """Free the PETSc objects now. Collective; the model sets them up again if it is used."""
        for item in filter(None, [*self._owned, self._system]):
            item.destroy()
        self._snes, self._owned, self._system = None, [], None

    @property
    def _response_shape(self) -> tuple[int, ...]:
        return (len(self._steps) * self._outputs.size,) if self._every_step else self._outputs.shape

    def _compiled_update(self, old: fem.Function, new: Any) -> Any:
        if isinstance(new, fem.Function):
            if len(new.x.array) != len(old.x.array):
                raise ValueError("a history Function and its new value must be on the same space")
            return new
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
        for array, initial in self._initial:
            array[:] = initial
        self._x.array[:] = self.u.x.array[: self._x.local_size]
        self.residual_norms = []
        outputs = []
        for step, value in enumerate(self._steps):
            if self._load is not None:
                self._load.value = value
            self._newton(step)
            if self._every_step or step == len(self._steps) - 1:
                outputs.append(self._outputs.evaluate())
            self._advance_history()
        return np.concatenate(outputs)

    def _newton(self, step: int) -> None:
        self.residual_norms.append([])
        with options_set({} if self._has_solved else self._options):
            self._snes.solve(None, self._x)
        self._has_solved = self._has_solved or self._snes.getIterationNumber() > 0
        # A step that starts at equilibrium has only rounding error left to reduce.
        largest = max((norm for norms in self.residual_norms for norm in norms), default=0.0)
        if (
            self._snes.getConvergedReason() <= 0
            and not self._snes.getFunctionNorm() < 1e-10 * largest
        ):
            where = f" in load step {step + 1} of {len(self._steps)}" * (self._load is not None)
            raise SolverError(
                f"the nonlinear solver did not converge{where}: {reason_name(self._snes)}. "
                "Check for a singular Jacobian or a NaN, or take smaller load steps"
            )
        if not self._agrees_with_u(self._x):
            self._take(self._x)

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
        return pinned(self._F)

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
