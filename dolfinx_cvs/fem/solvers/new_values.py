"""Functions that take their values from other Functions or from UFL expressions."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.coefficients import describe
from dolfinx_cvs.fem.components import is_view
from dolfinx_cvs.fem.interpolation import interpolation
from dolfinx_cvs.fem.jit import Compiler
from dolfinx_cvs.fem.meshes import mesh_comm
from dolfinx_cvs.inputs.arguments import shown


class NewValues:
    """Assigns to Functions all at once, so that each new value is made of the old ones.

    Args:
        name: The argument that gives them, for messages.
        values: The new value of each Function.
        compiler: Compiles the expressions.
        cells_of: Gives the cells in which a Function is set; by default all.

    Attributes:
        targets: The Functions.
        sources: Their new values.
    """

    def __init__(
        self,
        name: str,
        values: Any,
        compiler: Compiler,
        cells_of: Callable[[fem.Function], Array] | None = None,
    ) -> None:
        values = {} if values is None else values
        if not (isinstance(values, Mapping) and all(isinstance(f, fem.Function) for f in values)):
            raise TypeError(f"{name} must be a dict from each Function to its value")
        self.targets, self.sources = list(values), list(values.values())
        self._getters = [
            _getter(old, new, compiler, cells_of(old) if cells_of else None)
            for old, new in values.items()
        ]
        self._places = [(old.x.array, _entries(old)) for old in self.targets]

    def assign(self) -> None:
        """Give each Function its new values. Collective."""
        for (array, entries), values in zip(self._places, [get() for get in self._getters]):
            array[entries] = values[entries]

    def would_change(self) -> list[bool]:
        """Tell of each Function whether that would change it on this rank. Collective."""
        return [
            not np.array_equal(array[entries], get()[entries])
            for (array, entries), get in zip(self._places, self._getters)
        ]


def _entries(function: fem.Function) -> Any:
    return np.unique(function.function_space.dofmap.list) if is_view(function) else slice(None)


def _getter(
    old: fem.Function, new: Any, compiler: Compiler, cells: Array | None
) -> Callable[[], Array]:
    """Return what gives an array like that of a Function, with the new values at its entries."""
    space, mesh = old.function_space, old.function_space.mesh
    if isinstance(new, fem.Function) and new.ufl_element() == old.ufl_element():
        alike = np.array_equal(new.function_space.dofmap.list, space.dofmap.list)
        if not mesh_comm(mesh).allreduce(not (alike and len(new.x.array) == len(old.x.array))):
            return new.x.array.copy
    if not isinstance(new, ufl.core.expr.Expr) or new.ufl_shape != old.ufl_shape:
        raise ValueError(
            f"the new value of {describe(old)} must be a Function or a UFL expression of its "
            f"shape, not {shown(new)}"
        )
    buffer = fem.Function(space.collapse()[0] if is_view(old) else space)
    interpolate = interpolation(buffer, new, compiler, cells)
    values = buffer.x.array
    if is_view(old):
        values, own = np.zeros(len(old.x.array)), buffer.function_space.dofmap
        collapsed = (own.bs * own.list[:, :, None] + np.arange(own.bs)).ravel()

    def interpolated() -> Array:
        interpolate()
        buffer.x.scatter_forward()
        if is_view(old):
            values[space.dofmap.list.ravel()] = buffer.x.array[collapsed]
        return np.asarray(values)

    return interpolated
