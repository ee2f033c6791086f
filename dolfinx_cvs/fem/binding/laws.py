"""Reading a user's ``parameters``: which law sets which component of a coefficient, and where."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from dolfinx import fem

from dolfinx_cvs.fem.binding.regions import Region
from dolfinx_cvs.fem.coefficients import component_count, describe, is_among
from dolfinx_cvs.inputs.arguments import shown
from dolfinx_cvs.inputs.correlated import as_correlated
from dolfinx_cvs.inputs.fields import RandomField
from dolfinx_cvs.inputs.marginals import is_distribution

Target: TypeAlias = tuple[Any, int]
"""A ``Function`` or a ``Constant``, and one of its components."""


@dataclass(frozen=True)
class Assignment:
    """A law or a number, the components that it sets, and the region; ``None`` for everywhere."""

    law: Any
    targets: list[Target]
    region: Region | None


def read_parameters(parameters: Any, mesh: Any = None) -> tuple[list[Any], list[Assignment]]:
    """Return the uncertain coefficients and their assignments, both in the user's order.

    Args:
        parameters: The user's mapping.
        mesh: The mesh that all Functions must be on, if there is one.
    """
    if not isinstance(parameters, Mapping) or not parameters:
        raise ValueError("parameters must map at least one Function or Constant to its law")
    coefficients: list[Any] = []
    assignments: list[Assignment] = []
    for key, law in parameters.items():
        group = list(key) if isinstance(key, tuple) else [key]
        for coefficient in group or [key]:
            _check_coefficient(coefficient, mesh)
            if is_among(coefficient, coefficients):
                raise ValueError(f"{describe(coefficient)} stands twice among the parameters")
            coefficients.append(coefficient)
        targets = [(c, i) for c in group for i in range(component_count(c))]
        assignments += _assignments(law, targets, None)
    return coefficients, assignments


def _check_coefficient(coefficient: Any, mesh: Any) -> None:
    if isinstance(coefficient, fem.Constant):
        return
    if not isinstance(coefficient, fem.Function):
        raise TypeError(f"a parameter must be a Function or a Constant, not {shown(coefficient)}")
    space = coefficient.function_space
    if len(space.component()) or space.ufl_element().is_mixed:
        raise ValueError(
            f"{describe(coefficient)} must be a whole Function, and not a mixed one or a view; for "
            "one component of a vector, give the vector a list such as [law, None]"
        )
    if mesh is not None and space.mesh is not mesh:
        raise ValueError(f"{describe(coefficient)} must be on the mesh of u")
    if not space.element.interpolation_ident or space.dofmap.bs != component_count(coefficient):
        raise ValueError(
            f"the degrees of freedom of {describe(coefficient)} are not values at points: "
            "put an uncertain Function on a Lagrange, DG or quadrature space"
        )


def _assignments(law: Any, targets: list[Target], region: Region | None) -> Iterator[Assignment]:
    first, count = targets[0][0], len(targets)
    on_mesh = all(isinstance(coefficient, fem.Function) for coefficient, _ in targets)
    is_list = isinstance(law, list | tuple)
    if isinstance(law, Region):
        if not on_mesh or region is not None:
            raise TypeError("a Region needs a Function, and cannot stand inside another Region")
        yield from _assignments(law.value, targets, law)
    elif group := as_correlated(law):
        if len(group.laws) != count:
            raise ValueError(
                f"{len(group.laws)} correlated laws are given for {count} values: use a tuple of "
                "that many coefficients as the key"
            )
        if group.fields and not on_mesh:
            raise TypeError("correlated fields need Functions, not Constants")
        yield Assignment(group, targets, region)
    elif is_list and law and on_mesh and (count == 1 or all(map(_sets_several, law))):
        for part in law:
            yield from _assignments(part, targets, region)
    elif is_list and law and count % len(law) == 0 and (count == len(law) or _are_rows(law)):
        width = count // len(law)
        for row, part in enumerate(law):
            yield from _assignments(part, targets[row * width : (row + 1) * width], region)
    elif count > 1 or is_list:
        what = describe(first) if all(c is first for c, _ in targets) else "a tuple of parameters"
        raise ValueError(
            f"{what} has {count} components: give a list with a distribution or a number for each, "
            "or a Correlated"
        )
    elif is_distribution(law) or (isinstance(law, RandomField) and on_mesh):
        yield Assignment(law, targets, region)
    elif component_count(first) > 1 and (law is None or isinstance(law, Real)):
        yield from [Assignment(law, targets, region)] * (law is not None)
    elif on_mesh:
        raise TypeError(
            f"{describe(first)} needs a RandomField, a SciPy distribution or Regions of them, "
            f"not {shown(law)}"
        )
    else:
        raise TypeError(
            f"{describe(first)} needs a SciPy distribution, not {shown(law)}; a RandomField needs "
            "a Function"
        )


def _sets_several(law: Any) -> bool:
    return isinstance(law, Region) and (
        isinstance(law.value, list | tuple) or as_correlated(law.value) is not None
    )


def _are_rows(law: Any) -> bool:
    return all(isinstance(row, list | tuple | np.ndarray) for row in law)
