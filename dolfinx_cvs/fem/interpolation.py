"""Interpolating a UFL expression, also where DOLFINx does not: when mixed, or across meshes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.coefficients import component_count, describe
from dolfinx_cvs.fem.components import (
    component_entries,
    has_point_values,
    part_sizes,
    stored_components,
)
from dolfinx_cvs.fem.forms import other_meshes, reshaped
from dolfinx_cvs.fem.jit import Compiler
from dolfinx_cvs.fem.meshes import cell_counts


def interpolation(
    target: fem.Function, expression: Any, compiler: Compiler, cells: Array | None = None
) -> Callable[[], None]:
    """Return a call that gives a Function an expression's present values. Collective.

    The call is collective too. It sets the given cells, and by default all, with the ghosts.
    """
    space = target.function_space
    if cells is None:
        cells = np.arange(cell_counts(space.mesh)[1], dtype=np.int32)
    if space.ufl_element().is_mixed:
        return _part_by_part(target, expression, compiler, cells)
    compiled = compiler.expression(expression, space.element.interpolation_points, space.mesh)
    if not other_meshes(expression, space.mesh):
        return lambda: target.interpolate(compiled, cells)
    if not has_point_values(space):
        raise ValueError(
            f"{describe(target)} must be on a Lagrange, DG or quadrature space, to take values "
            "from another mesh"
        )
    stored, size = stored_components(space), component_count(target)
    entries = np.stack([component_entries(space, i)[cells] for i in stored], axis=-1)

    def evaluate() -> None:
        table = compiled.eval(space.mesh, cells).reshape(*entries.shape[:2], size)
        target.x.array[entries] = table[..., stored]

    return evaluate


def _part_by_part(
    target: fem.Function, expression: Any, compiler: Compiler, cells: Array
) -> Callable[[], None]:
    calls, first = [], 0
    for i, size in enumerate(part_sizes(target.function_space)):
        part, own = target.sub(i), ufl.as_vector([expression[first + j] for j in range(size)])
        calls.append(interpolation(part, reshaped(own, part.ufl_shape), compiler, cells))
        first += size

    def interpolate() -> None:
        for call in calls:
            call()

    return interpolate
