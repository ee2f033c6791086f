"""Derivatives of a model's outputs at ``theta = 0``, from its forms and one factorisation.

With the residual ``F`` and an output ``J``, the Lagrangian is ``J(u, p) - F(u, p; adjoint)``. Its
derivative in the coefficients ``p`` is the gradient. Its second derivative along the tangents
``(du/dtheta_i, dp/dtheta_i)``, plus the gradient times the curvature of ``p(theta)``, is the
Hessian. A Dirichlet value counts as the unknown that it fixes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.check_arities import ArityMismatch

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem import forms
from dolfinx_cvs.fem.assembly import LocalForm
from dolfinx_cvs.fem.binding.binding import Binding
from dolfinx_cvs.fem.coefficients import values_of
from dolfinx_cvs.fem.outputs.collection import Outputs
from dolfinx_cvs.fem.solvers.interface import Solver
from dolfinx_cvs.fem.solvers.system import LinearSystem
from dolfinx_cvs.models.errors import NotDifferentiableError
from dolfinx_cvs.runtime.parallel import summed

T = TypeVar("T")

DIFFERENCE_STEP = 1e-4  # in a standard normal variable; central differences then have eight digits


@contextmanager
def _symbolically() -> Iterator[None]:
    """Report a form that UFL cannot differentiate, or FFCx cannot compile once it has."""
    try:
        yield
    except (NotImplementedError, ValueError, RuntimeError, ArityMismatch) as error:
        cause = f"{type(error).__name__}: {str(error)[:100]}"
        raise NotDifferentiableError(f"a form cannot be differentiated ({cause})") from error


def _tensor(shape: tuple[int, ...], entry: Callable[[], Any]) -> Any:
    return ufl.as_tensor([_tensor(shape[1:], entry) for _ in range(shape[0])]) if shape else entry()


class FormDerivatives:
    """The expansion of a model about its nominal solution. Everything here is collective.

    Args:
        binding: The model's parameters.
        solver: Its solver.
        outputs: Its outputs.
        solve: Solves precisely for a draw, by default for zero.

    Attributes:
        shape: The shape of one response.
        value: The nominal outputs.
        solution: The nominal solution, as a local vector.
        functionals: The outputs that are functionals, by their place.
        rows: The local rows of those that are linear in the solution, and zero rows for the rest.
        others: The places of those that are neither.
    """

    def __init__(
        self, binding: Binding, solver: Solver, outputs: Outputs, solve: Callable[..., Any]
    ) -> None:
        self.binding, self.solve, self._solver, self._outputs = binding, solve, solver, outputs
        self.shape, self._size, self._dimension = outputs.shape, outputs.size, binding.dimension
        self.functionals, self.rows, self.others = outputs.by_kind(solver.unknowns)
        self._u, self._comm = solver.unknowns.function, binding.comm
        self._slots, self._coefficients = binding.slots, binding.coefficients
        self._slopes = [slot.input.marginal.derivatives() for slot in self._slots]
        self._sources = [solver.constraints.sources(c) for c in self._coefficients]
        residual = solver.residual()
        with _symbolically():
            self._build_forms(residual)
        self._solved_at = -1
        self.at_nominal()
        self.value = outputs.evaluate()
        self.solution = self._u.x.array.copy()

    def at_nominal(self) -> LinearSystem:
        """Return the nominal system, restoring it if the model has had any other draw since."""
        if self._solved_at != self.binding.assignments:
            self.solve()
            self._system, self._solved_at = self._solver.linearised(), self.binding.assignments
            self._write(self._stand_ins, [values_of(c) for c in self._coefficients])
        return self._system

    def variability(self) -> Array:
        """Return the mean relative change that each variable gives its coefficient, up to one."""
        return self.binding.variability()

    @cached_property
    def tangents(self) -> Array:
        """The derivatives of the solution, shape ``(dimension, local unknowns)``."""
        system = self.at_nominal()
        tangents = np.empty((self._dimension, len(self.solution)))
        for i in range(self._dimension):
            boundary = self._set_direction(self._direction(i, 1))
            tangents[i] = boundary + system.solve(-self._tangent.assemble())
        return tangents

    def curvature(self, i: int) -> Array:
        """Return the second derivative of the solution in one variable."""
        tangent, system = self.tangents[i], self.at_nominal()
        boundary = self._set_direction(self._direction(i, 2))
        load = self._tangent.assemble()
        self._set_direction(self._direction(i, 1), tangent)
        return boundary + system.solve(-load - self._second_tangent.assemble())

    def adjoint(self, weights: Array) -> tuple[Array, list[Array]]:
        """Solve the adjoint problem of the outputs summed with ``weights``.

        Returns:
            The adjoint solution, and the local gradient in each coefficient's entries.
        """
        system = self.at_nominal()
        self._weights.value[: len(self.functionals)] = weights[list(self.functionals)]
        self._switch.value = 1.0
        self._set_direction([0 * values_of(c) for c in self._coefficients])
        self._adjoint.x.array[:] = 0.0
        pointwise = self.rows.T @ weights
        load = self._gradients[0].assemble() + pointwise
        self._adjoint.x.array[:] = system.solve(load, transpose=True)
        in_u, duals = self._assemble_duals()
        for dual, (dofs, entries) in zip(duals, self._sources):
            np.add.at(dual, entries, (in_u + pointwise)[dofs])
        return self._adjoint.x.array.copy(), duals

    @cached_property
    def gradient(self) -> Array:
        """The gradient of each output, shape ``(outputs, dimension)``."""
        gradient = np.zeros((self._size, self._dimension))
        by_adjoint: Any = sorted(set(range(self._size)) - set(self.others))
        if len(by_adjoint) - len(self.functionals) > self._dimension:
            gradient[:], by_adjoint = self.rows @ self.tangents.T, self.functionals
        for output in by_adjoint:
            gradient[output] = self._chain(self.adjoint(self._unit(output))[1])
        gradient = summed(self._comm, gradient)
        if self.others:
            gradient[self.others] = self.along_tangents(self._outputs.evaluate)[self.others]
        return gradient

    @cached_property
    def hessian(self) -> Array:
        """The Hessian of each output, shape ``(outputs, dimension, dimension)``; see ``others``."""
        zero = np.zeros((self._dimension,) * 2)
        return np.array([zero if o in self.others else self._hessian(o) for o in range(self._size)])

    def adjoint_tangents(self, weights: Array) -> Array:
        """Return the adjoint solution and its derivatives, one in each row."""
        tangents, system = self.tangents, self.at_nominal()
        rows = [self.adjoint(weights)[0]]
        self._switch.value = 0.0
        for i, tangent in enumerate(tangents):
            self._set_direction(self._direction(i, 1), tangent)
            rows.append(system.solve(self._gradients[0].assemble(), transpose=True))
        return np.array(rows)

    def linearised(self, theta: Array, read: Callable[[], T]) -> list[T]:
        """Read the solution along its tangents for each draw, which needs no further solve."""
        tangents, found = self.tangents, []
        self.at_nominal()
        nominal = np.zeros(self._dimension)
        for draw in (*self.binding.inputs.without_remainders(theta), nominal):
            self.binding.assign(draw)
            self._u.x.array[:] = self.solution + draw @ tangents
            self._solver.unknowns.to_parts()
            if draw is not nominal:
                found.append(read())
        self._solved_at = self.binding.assignments
        return found

    def along_tangents(self, read: Callable[[], Array]) -> Array:
        """Return the gradient of anything that is read off the solution, by differences."""
        steps = DIFFERENCE_STEP * np.eye(self._dimension)
        forward, backward = (np.array(self.linearised(sign * steps, read)) for sign in (1, -1))
        return np.transpose(forward - backward) / (2 * DIFFERENCE_STEP)

    def _hessian(self, output: int) -> Array:
        tangents = self.tangents
        duals = self.adjoint(self._unit(output))[1]
        hessian = np.zeros((self._dimension,) * 2)
        for slot, (_, second) in zip(self._slots, self._slopes):
            weights = second * slot.project(duals[self.binding.place(slot.coefficient)])
            hessian[slot.variables, slot.variables] += slot.modes.T @ (
                weights[:, None] * slot.modes
            )
        self._switch.value = 0.0
        for i, tangent in enumerate(tangents):
            self._set_direction(self._direction(i, 1), tangent)
            in_u, duals = self._assemble_duals()
            hessian[i] += tangents @ in_u + self._chain(duals)
        return summed(self._comm, (hessian + hessian.T) / 2)

    def _build_forms(self, residual: ufl.Form) -> None:
        u, mesh = self._u, self._u.function_space.mesh
        functions = [c for c in self._coefficients if isinstance(c, fem.Function)]
        constants = [c for c in self._coefficients if isinstance(c, fem.Constant)]
        # UFL differentiates in functions only, so one function stands in for all constants.
        replacements = {}
        self._stand_ins = list(functions)
        if constants:
            count = sum(len(values_of(c)) for c in constants)
            packed = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (count,))))
            components = iter(range(count))
            for c in constants:
                replacements[c] = _tensor(c.ufl_shape, lambda: packed[next(components)])
            self._stand_ins.append(packed)
        self._order = [self.binding.place(c) for c in (*functions, *constants)]
        self._function_count = len(functions)

        unknowns = [u, *self._stand_ins]
        self._directions = [fem.Function(x.function_space) for x in unknowns]
        self._adjoint = fem.Function(u.function_space)
        functionals = list(self.functionals.values())
        self._weights = fem.Constant(mesh, np.zeros(max(len(functionals), 1)))
        self._switch = fem.Constant(mesh, 1.0)

        def along(form: ufl.Form) -> ufl.Form:
            return forms.total(
                forms.derivative(form, *pair) for pair in zip(unknowns, self._directions)
            )

        def weighted(weight: Any, form: ufl.Form) -> ufl.Form:
            return ufl.Form(
                [i.reconstruct(integrand=weight * i.integrand()) for i in form.integrals()]
            )

        residual = forms.without_constants(residual, replacements)
        outputs = [
            forms.without_constants(forms.with_fixed_quadrature(form), replacements)
            for form in functionals
        ]
        lagrangian = forms.total(
            [weighted(self._weights[o], form) for o, form in enumerate(outputs)]
            + [-ufl.replace(residual, {residual.arguments()[0]: self._adjoint})]
        )
        # One set of forms gives the gradient (switch on) or the Hessian's action (switch off).
        self._both = forms.total([weighted(self._switch, lagrangian), along(lagrangian)])
        self._unknowns, self._along, self._first = unknowns, along, along(residual)

    @cached_property
    @_symbolically()
    def _gradients(self) -> list[LocalForm]:
        return [
            LocalForm(forms.derivative(self._both, x), x.function_space) for x in self._unknowns
        ]

    @cached_property
    @_symbolically()
    def _tangent(self) -> LocalForm:
        return LocalForm(self._first, self._u.function_space)

    @cached_property
    @_symbolically()
    def _second_tangent(self) -> LocalForm:
        return LocalForm(self._along(self._first), self._u.function_space)

    def _unit(self, output: int) -> Array:
        return np.eye(1, self._size, output)[0]

    def _direction(self, i: int, order: int) -> list[Array]:
        """Return the first or second derivative of every coefficient in one variable."""
        direction = [np.zeros_like(values_of(c)) for c in self._coefficients]
        for slot, slopes in zip(self._slots, self._slopes):
            if slot.variables.start <= i < slot.variables.stop:
                mode = slot.modes[:, i - slot.variables.start]
                direction[self.binding.place(slot.coefficient)][slot.entries] = (
                    slopes[order - 1] * mode**order
                )
        return direction

    def _set_direction(self, direction: list[Array], tangent: Array | None = None) -> Array:
        """Set the direction of the forms; that of ``u`` is by default its Dirichlet part."""
        if tangent is None:
            tangent = np.zeros(len(self._u.x.array))
            for change, (dofs, entries) in zip(direction, self._sources):
                tangent[dofs] = change[entries]
        self._directions[0].x.array[:] = tangent
        self._write(self._directions[1:], direction)
        return tangent

    def _write(self, targets: list[fem.Function], values: list[Array]) -> None:
        """Copy values by coefficient into functions laid out like the stand-ins."""
        ordered = [values[place] for place in self._order]
        for target, array in zip(targets, ordered[: self._function_count]):
            target.x.array[:] = array
        if constants := ordered[self._function_count :]:
            packed = np.concatenate(constants)
            targets[-1].x.array.reshape(-1, len(packed))[:] = packed

    def _assemble_duals(self) -> tuple[Array, list[Array]]:
        """Return the local derivatives in ``u`` and in each coefficient."""
        in_u, *ordered = (form.assemble() for form in self._gradients)
        if sizes := [
            len(values_of(self._coefficients[p])) for p in self._order[self._function_count :]
        ]:
            packed = ordered.pop().reshape(-1, sum(sizes)).sum(axis=0)
            ordered += np.split(packed, np.cumsum(sizes)[:-1])
        return in_u, [ordered[i] for i in np.argsort(self._order)]

    def _chain(self, duals: list[Array]) -> Array:
        """Take local derivatives in the coefficients to derivatives in ``theta``."""
        gradient = np.zeros(self._dimension)
        for slot, (first, _) in zip(self._slots, self._slopes):
            gradient[slot.variables] += (
                first * slot.project(duals[self.binding.place(slot.coefficient)]) @ slot.modes
            )
        return gradient
