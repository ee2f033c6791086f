"""Checks and small rewrites of the UFL expressions that outputs are made of."""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_type

from dolfinx_cvs.fem.forms import inputs_of, other_meshes, reshaped
from dolfinx_cvs.fem.unknowns import Unknowns
from dolfinx_cvs.inputs.arguments import check_whole, shown


def mesh_for(expression: Any, unknowns: Unknowns) -> Any:
    """Check that an expression has a value at each point of a cell, and return the cells' mesh."""
    if not isinstance(expression, ufl.core.expr.Expr):
        raise TypeError(
            f"values can be taken of a Function or a UFL expression, not of {shown(expression)}"
        )
    if expression.ufl_free_indices or extract_type(expression, ufl.Argument):
        raise ValueError(
            "an output cannot hold a trial or test function, or a free index: write it with the "
            "Function that holds the solution"
        )
    on_facets = ufl.classes.GeometricFacetQuantity, ufl.classes.Restricted
    if any(extract_type(expression, kind) for kind in on_facets):
        raise ValueError(
            "a facet's normal or side has no value inside a cell: integrate over the facets with "
            "ds, or write the normal as a vector"
        )
    functions = (f for f in inputs_of([expression]) if isinstance(f, fem.Function))
    meshes = [function.function_space.mesh for function in functions] or [unknowns.mesh]
    mesh = next((m for m in meshes if unknowns.compiler.is_submesh(m)), meshes[0])
    strays = other_meshes(expression, mesh) and not unknowns.compiler.entity_maps
    if strays or not all(map(unknowns.knows_mesh, meshes)):
        raise ValueError("an output must be on the mesh of u, or on one that entity_maps lead to")
    return mesh


def flattened(expression: Any, component: int | None) -> Any:
    """Return the vector of all components of an expression, or of one."""
    size = int(np.prod(expression.ufl_shape))
    vector = reshaped(expression, (size,))
    if component is None:
        return vector
    return ufl.as_vector([vector[check_whole("component", component, 0, size - 1)]])


def quadrature_element_in(expression: Any) -> Any:
    """Return the element of a coefficient that has values at quadrature points only, if any."""
    elements = (f.ufl_element() for f in extract_type(expression, ufl.Coefficient))
    return next((element for element in elements if element.is_quadrature), None)


def check_defined_everywhere(expression: Any) -> None:
    """Refuse an expression that has no value between quadrature points."""
    if quadrature_element_in(expression) is not None:
        raise ValueError(
            "a Function on a quadrature space has no value at other points: use FieldValue, "
            "Maximum or an integral"
        )


def highest_degree(expression: Any) -> int:
    """Return the highest degree of an expression's Functions, and at least one."""
    functions = extract_type(expression, ufl.Coefficient)
    return max([1, *(function.ufl_element().embedded_superdegree for function in functions)])


def quadrature_space_like(element: Any, mesh: Any, shape: tuple[int, ...]) -> fem.FunctionSpace:
    """Return the space of values of some shape at the points of a quadrature element."""
    points, weights = element.custom_quadrature()
    twin = basix.ufl.quadrature_element(mesh.basix_cell(), shape, points=points, weights=weights)
    return fem.functionspace(mesh, twin)


def cellwise_space(expression: Any, mesh: Any, least: int = 0) -> fem.FunctionSpace:
    """Return a discontinuous space that holds an expression, or comes near it."""
    shape = expression.ufl_shape
    if (element := quadrature_element_in(expression)) is not None:
        return quadrature_space_like(element, mesh, shape)
    estimate = estimate_total_polynomial_degree(expand_derivatives(expression))
    degree = max(min(estimate, highest_degree(expression)), least)
    return fem.functionspace(mesh, ("DG", degree, shape or None))
