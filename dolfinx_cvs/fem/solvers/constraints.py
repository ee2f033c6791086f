"""Dirichlet conditions as a mask and a local vector of values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.assembly import local_size
from dolfinx_cvs.fem.coefficients import values_of
from dolfinx_cvs.inputs.arguments import is_list, shown


class Constraints:
    """The Dirichlet conditions of a space.

    Attributes:
        bcs: The conditions.
        fixed: Which local unknowns are constrained.
    """

    def __init__(self, bcs: Sequence[fem.DirichletBC], space: fem.FunctionSpace) -> None:
        if not is_list(bcs):
            raise TypeError(f"bcs must be a list of DirichletBC, not {shown(bcs)}")
        self.bcs = list(bcs)
        self.fixed = np.zeros(local_size(space), dtype=bool)
        for bc in self.bcs:
            if not isinstance(bc, fem.DirichletBC):
                raise TypeError(f"bcs must be a list of DirichletBC, and holds {shown(bc)}")
            if not space._cpp_object.contains(bc.function_space):
                raise ValueError("a Dirichlet condition is not on the function space of u")
            self.fixed[bc.dof_indices()[0]] = True

    def values(self) -> Array:
        """Return the vector that has the present Dirichlet values, and is zero elsewhere."""
        values = np.zeros(len(self.fixed))
        for bc in self.bcs:
            bc.set(values)
        return values

    def uses(self, coefficient: Any) -> bool:
        """Tell whether a coefficient is the value of a condition."""
        return any(bc.g is coefficient._cpp_object for bc in self.bcs)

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
