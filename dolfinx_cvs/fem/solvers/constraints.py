"""Dirichlet conditions as a mask and a local vector of values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.coefficients import describe, is_among, values_of
from dolfinx_cvs.fem.compat import cpp_object
from dolfinx_cvs.fem.forms import inputs_of
from dolfinx_cvs.fem.solvers.new_values import NewValues
from dolfinx_cvs.fem.unknowns import Unknowns
from dolfinx_cvs.inputs.arguments import is_list, shown


class Constraints:
    """The Dirichlet conditions of a solution, on any of its blocks.

    Args:
        bcs: The conditions.
        unknowns: The solution.
        dirichlet_values: The UFL expression that each of some of their Functions stands for.

    Attributes:
        bcs: The conditions.
        computed: Those Functions.
        expressions: Their expressions.
        fixed: Which local unknowns are constrained.
        value_holders: The compiled Function or Constant of each condition.
    """

    def __init__(
        self,
        bcs: Sequence[fem.DirichletBC] | None,
        unknowns: Unknowns,
        dirichlet_values: Any = None,
    ) -> None:
        if bcs is not None and not is_list(bcs):
            raise TypeError(f"bcs must be a list of DirichletBC, not {shown(bcs)}")
        self.bcs, self._unknowns = list(() if bcs is None else bcs), unknowns
        self.fixed = np.zeros(len(unknowns.values), dtype=bool)
        self._by_part: list[list[fem.DirichletBC]] = [[] for _ in unknowns.parts]
        spaces = [cpp_object(part.function_space) for part in unknowns.parts]
        for bc in self.bcs:
            if not isinstance(bc, fem.DirichletBC):
                raise TypeError(f"bcs must be a list of DirichletBC, and holds {shown(bc)}")
            parts = [i for i, space in enumerate(spaces) if space.contains(bc.function_space)]
            if len(parts) != 1:
                raise ValueError(
                    "two blocks share the space of a Dirichlet condition: give one V.clone()"
                    if parts
                    else "a Dirichlet condition is not on the function space of u"
                )
            self._by_part[parts[0]].append(bc)
            self.fixed[unknowns.places[parts[0]][bc.dof_indices()[0]]] = True
        self.value_holders = [bc.g for bc in self.bcs]
        self._computed = NewValues(
            "dirichlet_values", dirichlet_values, unknowns.compiler, self._cells_read
        )
        self.computed, self.expressions = self._computed.targets, self._computed.sources
        self._inputs = inputs_of(self.expressions)
        if any(map(unknowns.includes, self._inputs)):
            raise ValueError("an expression in dirichlet_values must not contain the solution u")

    def values(self) -> Array:
        """Return the vector of the present Dirichlet values, zero elsewhere. Collective."""
        self._computed.assign()
        return self._held_values()

    def _held_values(self) -> Array:
        values = np.zeros(len(self.fixed))
        for bcs, places in zip(self._by_part, self._unknowns.places):
            own = values if len(self._by_part) == 1 else np.zeros(len(places))
            for bc in bcs:
                bc.set(own)
            if own is not values:
                values[places] = own
        return values

    def holds(self, coefficient: Any) -> bool:
        """Tell whether a coefficient is the value of a condition."""
        return is_among(cpp_object(coefficient), self.value_holders)

    def computes_from(self, coefficient: Any) -> bool:
        """Tell whether a coefficient stands in the expression of a value."""
        return is_among(coefficient, self._inputs)

    def uses(self, coefficient: Any) -> bool:
        """Tell whether the values depend on a coefficient in either way."""
        return self.holds(coefficient) or self.computes_from(coefficient)

    def value_holders_besides(self, coefficients: Sequence[Any]) -> list[Any]:
        """Return the holders of values that are none of some coefficients, compiled or not."""
        compiled = list(map(cpp_object, coefficients))
        return [holder for holder in self.value_holders if not is_among(holder, compiled)]

    def sources(self, coefficient: Any) -> tuple[Array, Array]:
        """Return the unknowns that take their value from a coefficient, and from which entries."""
        if not self.holds(coefficient):
            return np.empty(0, dtype=int), np.empty(0, dtype=int)
        entries = values_of(coefficient)
        saved = entries.copy()
        entries[:] = 0.0
        without = self._held_values()
        entries[:] = np.arange(1, len(entries) + 1)
        numbers = self._held_values() - without
        entries[:] = saved
        dofs = np.flatnonzero(numbers)
        return dofs, numbers[dofs].astype(int) - 1

    def _cells_read(self, function: fem.Function) -> Array:
        """Return the cells in which the conditions read a Function."""
        if not self.holds(function):
            raise ValueError(
                f"dirichlet_values is for the Functions that the conditions in bcs were made of, "
                f"and {describe(function)} is none of them"
            )
        dofmap = function.function_space.dofmap
        read = np.isin(dofmap.list, self.sources(function)[1] // dofmap.bs)
        return np.flatnonzero(read.any(axis=1)).astype(np.int32)
