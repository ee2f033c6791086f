"""Derivatives of a model's outputs at ``theta = 0``, from its forms and one factorisation.

The Lagrangian's derivative in the coefficients ``p`` is the gradient. Its second derivative along
the tangents ``(du/dtheta_i, dp/dtheta_i)``, plus the gradient times the curvature of ``p(theta)``,
is the Hessian. A Dirichlet value counts as the unknown that it fixes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.binding.binding import Binding
from dolfinx_cvs.fem.boundary_derivatives import BoundaryDerivatives
from dolfinx_cvs.fem.coefficients import values_of
from dolfinx_cvs.fem.lagrangian import Lagrangian
from dolfinx_cvs.fem.outputs.collection import Outputs
from dolfinx_cvs.fem.solvers.interface import Solver
from dolfinx_cvs.fem.solvers.system import LinearSystem
from dolfinx_cvs.models.capabilities import DIFFERENCE_STEP, Directions
from dolfinx_cvs.runtime.crew import Crew, Work
from dolfinx_cvs.runtime.parallel import summed

T = TypeVar("T")

BACK_SUBSTITUTION_COST = 0.3  # of a sample, with its assembly; as measured on the sheet pile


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
        directions: Those of the tangents and the Hessian; ``None`` for all variables.
    """

    def __init__(
        self, binding: Binding, solver: Solver, outputs: Outputs, solve: Callable[..., Any]
    ) -> None:
        self.binding, self.solve, self._solver, self._outputs = binding, solve, solver, outputs
        self.shape, self._size, self._dimension = outputs.shape, outputs.size, binding.dimension
        self.functionals, self.rows, self.others = outputs.by_kind(solver.unknowns)
        self._unknowns, self._comm = solver.unknowns, binding.comm
        self._slots, self._coefficients = binding.slots, binding.coefficients
        self._slopes = [slot.input.marginal.derivatives() for slot in self._slots]
        self._sources = [solver.constraints.sources(c) for c in self._coefficients]
        self._computed = BoundaryDerivatives(binding, solver.constraints)
        self._lagrangian = Lagrangian(
            solver.residual(), list(self.functionals.values()), solver.unknowns, self._coefficients
        )
        self.directions: Directions | None = None
        self._map: Work = self.work
        self._solved_at, self._adjoint_of = -1, np.empty(0)
        self.at_nominal()
        self.value = outputs.evaluate()
        self.solution = self._unknowns.values.copy()

    def at_nominal(self) -> LinearSystem:
        """Return the nominal system, restoring it if the model has had any other draw since."""
        if self._solved_at != self.binding.assignments:
            self.solve()
            self._system, self._solved_at = self._solver.linearised(), self.binding.assignments
            self._lagrangian.take_parameters()
        return self._system

    def variability(self) -> Array:
        """Return the mean relative change that each variable gives its coefficient, up to one."""
        return self.binding.variability()

    @property
    def solve_cost(self) -> float:
        """The rough cost of a further solve with the nominal operator, in samples."""
        strategy = self._system.strategy
        has_factors = strategy.nominal or strategy.options.get("ksp_type") == "preonly"
        return BACK_SUBSTITUTION_COST if has_factors else 1.0

    def restrict(self, directions: Directions) -> None:
        """Choose the directions of the tangents and the Hessian, unless that is too late."""
        if "tangents" not in vars(self):
            self.directions = directions

    def share(self, crew: Crew) -> None:
        """Hand parts of the work from now on to other teams."""
        self._map = partial(crew.map, self.work)

    def work(self, task: Any, items: Sequence[Any]) -> list[Any]:
        """Return the tangent along each direction, or given those, its second-order terms."""
        system, (kind, weights), found = self.at_nominal(), task, list[Any]()
        if kind == "tangents":
            for direction in items:
                boundary = self._set_direction(direction, 1)
                found.append(boundary + system.solve(-self._lagrangian.residual_slope.assemble()))
            return found
        if not np.array_equal(weights, self._adjoint_of):
            self.adjoint(weights)
        self._lagrangian.set_order(2)
        for direction, tangent in items:
            self._set_direction(direction, 1, tangent)
            if kind == "hessian":
                in_u, duals = self._lagrangian.gradients()
                found.append((in_u, self._chain(duals)))
            else:
                found.append(system.solve(self._lagrangian.gradient_in_solution(), transpose=True))
        return found

    @cached_property
    def tangents(self) -> Array:
        """The derivatives of the solution, shape ``(directions, local unknowns)``."""
        if self.directions is None:
            return self._all_tangents
        if "_all_tangents" in vars(self):
            return np.asarray(self.directions.rows @ self._all_tangents)
        return np.array(self._map(("tangents", None), list(self.directions.rows)))

    @cached_property
    def _all_tangents(self) -> Array:
        return np.array(self._map(("tangents", None), list(np.eye(self._dimension))))

    @property
    def _rows(self) -> Array:
        return np.eye(self._dimension) if self.directions is None else self.directions.rows

    def curvature(self, i: int) -> Array:
        """Return the second derivative of the solution along one direction."""
        direction, tangent, system = self._rows[i], self.tangents[i], self.at_nominal()
        boundary = self._set_direction(direction, 2)
        load = self._lagrangian.residual_slope.assemble()
        self._set_direction(direction, 1, tangent)
        return boundary + system.solve(-load - self._lagrangian.residual_curvature.assemble())

    def adjoint(self, weights: Array) -> tuple[Array, list[Array]]:
        """Solve the adjoint problem of the outputs summed with ``weights``.

        Returns:
            The adjoint solution, and the local gradient in each coefficient's entries.
        """
        system = self.at_nominal()
        lagrangian, of_functionals = self._lagrangian, weights[list(self.functionals)]
        self._adjoint_of = weights
        self._set_direction(np.zeros(self._dimension), 1)
        lagrangian.set_order(1)
        lagrangian.set_adjoint(0.0, of_functionals)
        pointwise = self.rows.T @ weights
        adjoint = system.solve(lagrangian.gradient_in_solution() + pointwise, transpose=True)
        lagrangian.set_adjoint(adjoint, of_functionals)
        in_u, duals = lagrangian.gradients()
        self._reactions = in_u + pointwise
        for dual, (dofs, entries) in zip(duals, self._sources):
            np.add.at(dual, entries, self._reactions[dofs])
        return adjoint, duals

    @cached_property
    def gradient(self) -> Array:
        """The gradient of each output, shape ``(outputs, dimension)``."""
        gradient = np.zeros((self._size, self._dimension))
        by_adjoint: Any = sorted(set(range(self._size)) - set(self.others))
        if len(by_adjoint) - len(self.functionals) > self._dimension:
            gradient[:], by_adjoint = self.rows @ self._all_tangents.T, self.functionals
        for output in by_adjoint:
            gradient[output] = self._chain(self.adjoint(self._unit(output))[1])
            gradient[output] += self._computed.gradient(self._reactions)
        gradient = summed(self._comm, gradient)
        if self.others:
            gradient[self.others] = self.along_tangents(self._outputs.evaluate)[self.others]
        return gradient

    @cached_property
    def hessian(self) -> Array:
        """The Hessian of each output along the directions; zero for the ``others``."""
        zero = np.zeros((len(self._rows),) * 2)
        return np.array([zero if o in self.others else self._hessian(o) for o in range(self._size)])

    def adjoint_tangents(self, weights: Array) -> Array:
        """Return the adjoint solution and its derivatives, one in each row."""
        items, adjoint = list(zip(self._rows, self.tangents)), self.adjoint(weights)[0]
        return np.array([adjoint, *self._map(("adjoint tangents", weights), items)])

    def linearised(self, theta: Array, read: Callable[[], T]) -> list[T]:
        """Read the solution along its tangents for each draw, which needs no further solve."""
        tangents, found = self._all_tangents, []
        self.at_nominal()
        nominal = np.zeros(self._dimension)
        for draw in (*self.binding.inputs.without_remainders(theta), nominal):
            self.binding.assign(draw)
            self._unknowns.set(self.solution + draw @ tangents)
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
        rows, tangents, weights = self._rows, self.tangents, self._unit(output)
        duals = self.adjoint(weights)[1]
        hessian = self._computed.hessian(self._reactions, rows)
        for slot, (_, second) in zip(self._slots, self._slopes):
            curvature = second * slot.project(duals[self.binding.place(slot.coefficient)])
            modes = slot.modes @ rows[:, slot.variables].T
            hessian += modes.T @ (curvature[:, None] * modes)
        in_u, chained = zip(*self._map(("hessian", weights), list(zip(rows, tangents))))
        hessian += np.array(in_u) @ tangents.T + np.array(chained) @ rows.T
        return summed(self._comm, (hessian + hessian.T) / 2)

    def _unit(self, output: int) -> Array:
        return np.eye(1, self._size, output)[0]

    def _direction(self, along: Array, order: int) -> list[Array]:
        """Return the first or second derivative of every coefficient along a direction."""
        direction = [np.zeros_like(values_of(c)) for c in self._coefficients]
        for slot, slopes in zip(self._slots, self._slopes):
            own = along[slot.variables]
            if len(used := np.flatnonzero(own)):
                mode = slot.modes[:, used[0]] * own[used[0]] if len(used) == 1 else slot.modes @ own
                direction[self.binding.place(slot.coefficient)][slot.entries] = (
                    slopes[order - 1] * mode**order
                )
        return direction

    def _set_direction(self, along: Array, order: int, tangent: Array | None = None) -> Array:
        """Give the forms such a derivative; that of ``u`` is by default its Dirichlet part."""
        direction = self._direction(along, order)
        if tangent is None:
            tangent = np.zeros(len(self._unknowns.values))
            for change, (dofs, entries) in zip(direction, self._sources):
                tangent[dofs] = change[entries]
            tangent[self._computed.dofs] = self._computed.along(along, order)
        self._lagrangian.set_direction(tangent, direction)
        return tangent

    def _chain(self, duals: list[Array]) -> Array:
        """Take local derivatives in the coefficients to derivatives in ``theta``."""
        gradient = np.zeros(self._dimension)
        for slot, (first, _) in zip(self._slots, self._slopes):
            gradient[slot.variables] += (
                first * slot.project(duals[self.binding.place(slot.coefficient)]) @ slot.modes
            )
        return gradient
