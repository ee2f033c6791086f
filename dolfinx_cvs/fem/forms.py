"""Small operations on UFL forms."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_type
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.apply_restrictions import apply_restrictions


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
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


def without_constants(form: ufl.Form, stand_ins: dict[Any, Any]) -> ufl.Form:
    """Replace constants by continuous functions, which need a side on an interior facet."""
    one_sided = {constant: function("+") for constant, function in stand_ins.items()}

    def rewritten(integral: ufl.Integral) -> Any:
        if integral.integral_type() == "interior_facet":
            return ufl.replace(apply_restrictions(integral.integrand()), one_sided)
        return ufl.replace(integral.integrand(), stand_ins)

    return ufl.Form([i.reconstruct(integrand=rewritten(i)) for i in form.integrals()])


def total(forms: Iterable[ufl.Form]) -> ufl.Form:
    """Return the sum of forms, any of which may be empty."""
    return ufl.Form([integral for form in forms for integral in form.integrals()])


def is_part_of(candidate: Any, u: fem.Function) -> bool:
    """Tell whether something is ``u`` or a view of it, such as ``u.sub(0)``."""
    return isinstance(candidate, fem.Function) and candidate._cpp_object.x is u._cpp_object.x


def in_terms_of(form: ufl.Form, u: fem.Function) -> ufl.Form:
    """Replace views such as ``u.sub(0)``, which UFL takes for other functions, by its parts."""
    parts = {}
    for view in form.coefficients():
        if view is not u and is_part_of(view, u):
            part, element = u, u.ufl_element()
            for i in view.function_space.component():
                part = (
                    ufl.split(part)[i]
                    if element.is_mixed
                    else part[tuple(map(int, np.unravel_index(i, part.ufl_shape)))]
                )
                element = element.sub_elements[i]
            parts[view] = part
    return ufl.replace(form, parts) if parts else form


def inputs_of(sources: Iterable[Any]) -> list[Any]:
    """Return the functions and constants that forms or expressions depend on, in a fixed order."""
    found: list[Any] = []
    for source in sources:
        if isinstance(source, ufl.Form):
            found += [*source.coefficients(), *source.constants()]
        else:
            for kind in (ufl.Coefficient, ufl.Constant):
                found += sorted(extract_type(source, kind), key=lambda item: item.count())
    return list({id(item): item for item in found}.values())


def signature_of(source: Any) -> str:
    """Return what tells a form or an expression from another, whatever its coefficients' values."""
    if isinstance(source, ufl.Form):
        return str(source.signature())
    domains = ufl.domain.extract_domains(source)
    if not domains:
        return repr(source)
    return str((ufl.inner(source, source) * ufl.dx(domains[0])).signature())


def has_branches(sources: Iterable[Any]) -> bool:
    """Tell whether any form or expression can be constant for some arguments and not for others."""
    kinds = ufl.classes.Conditional, ufl.classes.MinValue, ufl.classes.MaxValue, ufl.classes.Abs
    return any(extract_type(source, kind) for source in sources for kind in kinds)
