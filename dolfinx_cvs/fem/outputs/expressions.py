"""Checks and small rewrites of the UFL expressions that outputs are made of."""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_type

from dolfinx_cvs.inputs.arguments import check_whole, shown


def checked(expression: Any, mesh: Any) -> Any:
    """Return an expression that has a value at each point of a cell."""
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
    if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(expression)):
        raise ValueError("an output must be on the mesh of u")
    return expression


def reshaped(expression: Any, shape: tuple[int, ...]) -> Any:
    """Return the same components, in row order, in another shape."""
    if expression.ufl_shape == shape:
        return expression
    components = np.empty(int(np.prod(shape)), dtype=object)
    for i, index in enumerate(np.ndindex(expression.ufl_shape)):
        components[i] = expression[index] if index else expression
    return ufl.as_tensor(components.reshape(shape).tolist()) if shape else components[0]


def flattened(expression: Any, mesh: Any, component: int | None) -> Any:
    """Return the vector of all components of an expression, or of one."""
    size = int(np.prod(checked(expression, mesh).ufl_shape))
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


def cellwise_space(expression: Any, mesh: Any, least: int = 0) -> fem.FunctionSpace:
    """Return a discontinuous space that holds an expression, or comes near it."""
    shape = expression.ufl_shape
    if (element := quadrature_element_in(expression)) is not None:
        points, weights = element.custom_quadrature()
        return fem.functionspace(
            mesh,
            basix.ufl.quadrature_element(mesh.basix_cell(), shape, points=points, weights=weights),
        )
    estimate = estimate_total_polynomial_degree(expand_derivatives(expression))
    degree = max(min(estimate, highest_degree(expression)), least)
    return fem.functionspace(mesh, ("DG", degree, shape or None))
