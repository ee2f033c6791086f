"""Dirichlet conditions as a mask and a local vector of values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.coefficients import is_among, values_of
from dolfinx_cvs.fem.unknowns import Unknowns
from dolfinx_cvs.inputs.arguments import is_list, shown


class Constraints:
    """The Dirichlet conditions of a solution, on any of its blocks.

    Attributes:
        fixed: Which local unknowns are constrained.
        value_holders: The compiled Function or Constant of each condition.
    """

    def __init__(self, bcs: Sequence[fem.DirichletBC] | None, unknowns: Unknowns) -> None:
        if bcs is not None and not is_list(bcs):
            raise TypeError(f"bcs must be a list of DirichletBC, not {shown(bcs)}")
        self._bcs, self._unknowns = list(() if bcs is None else bcs), unknowns
        self.fixed = np.zeros(len(unknowns.function.x.array), dtype=bool)
        self._by_part: list[list[fem.DirichletBC]] = [[] for _ in unknowns.parts]
        spaces = [part.function_space._cpp_object for part in unknowns.parts]
        for bc in self._bcs:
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
        self.value_holders = [bc.g for bc in self._bcs]
        self._joined: tuple[fem.Function, fem.DirichletBC] | None = None

    def values(self) -> Array:
        """Return the vector that has the present Dirichlet values, and is zero elsewhere."""
        values = np.zeros(len(self.fixed))
        for bcs, places in zip(self._by_part, self._unknowns.places):
            own = values if len(self._by_part) == 1 else np.zeros(len(places))
            for bc in bcs:
                bc.set(own)
            if own is not values:
                values[places] = own
        return values

    def on_whole_space(self) -> list[fem.DirichletBC]:
        """Return conditions with the present values, for DOLFINx's own assembly. Collective."""
        if len(self._by_part) == 1:
            return self._bcs
        if self._joined is None:
            values = fem.Function(self._unknowns.space)
            dofs = np.flatnonzero(self.fixed).astype(np.int32)
            self._joined = values, fem.dirichletbc(values, dofs)
        self._joined[0].x.array[:] = self.values()
        return [self._joined[1]]

    def uses(self, coefficient: Any) -> bool:
        """Tell whether a coefficient is the value of a condition."""
        return is_among(coefficient._cpp_object, self.value_holders)

    def value_holders_besides(self, coefficients: Sequence[Any]) -> list[Any]:
        """Return the holders of values that are none of some coefficients, compiled or not."""
        compiled = [getattr(c, "_cpp_object", c) for c in coefficients]
        return [holder for holder in self.value_holders if not is_among(holder, compiled)]

    def sources(self, coefficient: Any) -> tuple[Array, Array]:
        """Return the unknowns that take their value from a coefficient, and from which entries."""
        if not self.uses(coefficient):
            return np.empty(0, dtype=int), np.empty(0, dtype=int)
        entries = values_of(coefficient)
        saved = entries.copy()
        entries[:] = 0.0
        without = self.values()
        entries[:] = np.arange(1, len(entries) + 1)
        numbers = self.values() - without
        entries[:] = saved
        dofs = np.flatnonzero(numbers)
        return dofs, numbers[dofs].astype(int) - 1
