"""Where a Function keeps the components of its value: mixed ones and symmetric tensors too.

Components are numbered as UFL has them, row by row.
"""

from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_cvs._typing import Array


def is_view(coefficient: Any) -> bool:
    """Tell whether a coefficient is a part of another Function, as ``u.sub(0)`` is."""
    return isinstance(coefficient, fem.Function) and len(coefficient.function_space.component()) > 0


def is_mixed(coefficient: Any) -> bool:
    """Tell whether a coefficient is a Function on a mixed element."""
    return isinstance(coefficient, fem.Function) and coefficient.ufl_element().is_mixed


def stored_places(space: fem.FunctionSpace) -> list[int]:
    """Return which of a node's values is each component; a symmetric tensor repeats some."""
    if not space.ufl_element().is_symmetric:
        return list(range(_size(space)))
    # Basix stores the lower triangle row by row.
    pairs = (sorted(index) for index in np.ndindex(*space.value_shape))
    return [larger * (larger + 1) // 2 + smaller for smaller, larger in pairs]


def stored_components(space: fem.FunctionSpace) -> list[int]:
    """Return the component that each of a node's values is; the first, if it is several."""
    places = stored_places(space)
    return [places.index(place) for place in range(max(places) + 1)]


def first_equal_components(coefficient: Any) -> list[int]:
    """Return, for each component of a Function or a Constant, the first that shares its value."""
    if isinstance(coefficient, fem.Function):
        places = stored_places(coefficient.function_space)
        return [places.index(place) for place in places]
    return list(range(int(np.prod(coefficient.ufl_shape))))


def part_sizes(space: fem.FunctionSpace) -> list[int]:
    """Return how many components each part of a mixed space has."""
    return [_size(space.sub(i)) for i in range(space.num_sub_spaces)]


def components_of_part(space: fem.FunctionSpace, path: list[int]) -> list[int]:
    """Return the components that make up ``space.sub(path[0]).sub(path[1])`` and so on."""
    components = list(range(_size(space)))
    for i in path:
        if space.ufl_element().is_mixed:
            sizes = part_sizes(space)
            components = components[sum(sizes[:i]) :][: sizes[i]]
        else:
            components = [components[stored_components(space)[i]]]
        space = space.sub(i)
    return components


def part_with(space: fem.FunctionSpace, component: int) -> tuple[fem.FunctionSpace, int]:
    """Return the part of a space that holds a component and is not mixed, and its place there."""
    while space.ufl_element().is_mixed:
        sizes = part_sizes(space)
        i = int(np.searchsorted(np.cumsum(sizes), component, side="right"))
        space, component = space.sub(i), component - sum(sizes[:i])
    return space, component


def has_point_values(space: fem.FunctionSpace) -> bool:
    """Tell whether a space that is not mixed keeps the values of its components at points."""
    in_blocks = space.ufl_element().block_size == len(stored_components(space))
    return bool(space.element.interpolation_ident and in_blocks)


def component_entries(space: fem.FunctionSpace, component: int) -> Array:
    """Return where a Function keeps such values of one component, shape ``(cells, nodes)``."""
    part, component = part_with(space, component)
    dofmap, place = part.dofmap, stored_places(part)[component]
    if dofmap.bs > 1:
        return np.asarray(dofmap.list * dofmap.bs + place)
    return np.asarray(dofmap.list[:, place :: part.ufl_element().block_size])


def _size(space: fem.FunctionSpace) -> int:
    return int(np.prod(space.value_shape))
