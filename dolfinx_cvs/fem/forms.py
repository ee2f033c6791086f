"""Small operations on UFL forms."""

from collections.abc import Iterable
from typing import Any

import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor


def pinned(form: ufl.Form) -> ufl.Form:
    """Return a form that keeps its quadrature rules when it is rewritten or differentiated."""
    form = expand_derivatives(form)
    degrees: dict[Any, int] = {}
    automatic = [i for i in form.integrals() if i.metadata().get("quadrature_degree", -1) < 0]
    for integral in automatic:
        key = integral.integral_type(), integral.subdomain_id()
        scaling = compute_integrand_scaling_factor(integral)[1]
        degree = estimate_total_polynomial_degree(integral.integrand()) + scaling
        degrees[key] = max(degrees.get(key, 0), degree)

    def pin(integral: ufl.Integral) -> ufl.Integral:
        if not any(integral is other for other in automatic):
            return integral
        kind = integral.integral_type()
        degree = max(degrees[kind, integral.subdomain_id()], degrees.get((kind, "everywhere"), 0))
        return integral.reconstruct(metadata=integral.metadata() | {"quadrature_degree": degree})

    return ufl.Form([pin(integral) for integral in form.integrals()])


def derivative(form: ufl.Form, coefficient: Any, direction: Any = None) -> ufl.Form:
    """Return the expanded Gateaux derivative, which is an empty form where it vanishes."""
    if form.empty() or coefficient not in form.coefficients():
        return ufl.Form([])
    return expand_derivatives(ufl.derivative(form, coefficient, direction))


def total(forms: Iterable[ufl.Form]) -> ufl.Form:
    """Return the sum of forms, any of which may be empty."""
    return ufl.Form([integral for form in forms for integral in form.integrals()])


def inputs_of(forms: Iterable[ufl.Form]) -> list[Any]:
    """Return the functions and constants that forms depend on."""
    found = (item for form in forms for item in (*form.coefficients(), *form.constants()))
    return list({id(item): item for item in found}.values())
