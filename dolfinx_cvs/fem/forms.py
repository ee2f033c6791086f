"""Small operations on UFL forms."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_type
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.apply_restrictions import apply_restrictions

from dolfinx_cvs.fem.compat import is_part_of
from dolfinx_cvs.fem.components import stored_components


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """Return a form that keeps its quadrature rules when it is rewritten or differentiated."""
    form = expand_derivatives(form)
    degrees: dict[Any, int] = {}
    automatic = [i for i in form.integrals() if i.metadata().get("quadrature_degree", -1) < 0]
    for integral in automatic:
        key = _kind(integral), integral.subdomain_id()
        at_vertices = integral.integral_type() == "vertex"
        scaling = 0 if at_vertices else compute_integrand_scaling_factor(integral)[1]
        degree = estimate_total_polynomial_degree(integral.integrand()) + scaling
        degrees[key] = max(degrees.get(key, 0), degree)

    def pin(integral: ufl.Integral) -> ufl.Integral:
        if not any(integral is other for other in automatic):
            return integral
        kind = _kind(integral)
        degree = max(degrees[kind, integral.subdomain_id()], degrees.get((kind, "everywhere"), 0))
        return integral.reconstruct(metadata=integral.metadata() | {"quadrature_degree": degree})

    return ufl.Form([pin(integral) for integral in form.integrals()])


def _kind(integral: ufl.Integral) -> tuple[Any, ...]:
    """Return what integrals have in common that are compiled together, and so share a rule."""
    return integral.ufl_domain(), _blocks_of(integral), integral.integral_type()


def _blocks_of(integral: ufl.Integral) -> tuple[int, ...]:
    arguments = sorted(extract_type(integral.integrand(), ufl.Argument), key=ufl.Argument.number)
    return tuple(argument.part() or 0 for argument in arguments)


def pieces(form: ufl.Form) -> list[tuple[tuple[int, ...], ufl.Form]]:
    """Split a form as DOLFINx needs it, by mesh and by block. Each piece comes with its block."""
    groups: dict[Any, list[ufl.Integral]] = {}
    for integral in form.integrals():
        groups.setdefault((integral.ufl_domain(), _blocks_of(integral)), []).append(integral)
    return [
        (block, form if len(groups) == 1 else ufl.Form(integrals))
        for (_, block), integrals in groups.items()
    ]


def acting_on(form: ufl.Form, number: int, functions: Sequence[fem.Function]) -> ufl.Form:
    """Put Functions, one for each block, in the place of the test (0) or trial (1) function."""
    arguments = (v for v in form.arguments() if v.number() == number)
    return ufl.replace(form, {v: functions[v.part() or 0] for v in arguments})


def derivative(form: ufl.Form, coefficient: Any, direction: Any = None) -> ufl.Form:
    """Return the expanded Gateaux derivative, which is an empty form where it vanishes."""
    if form.empty() or coefficient not in form.coefficients():
        return ufl.Form([])
    return expand_derivatives(ufl.derivative(form, coefficient, direction))


def without_constants(form: ufl.Form, stand_ins: Mapping[Any, dict[Any, Any]]) -> ufl.Form:
    """Replace constants by continuous functions, which are given for each mesh of integration."""

    def rewritten(integral: ufl.Integral) -> Any:
        functions = stand_ins.get(integral.ufl_domain(), {})
        if integral.integral_type() == "interior_facet":
            one_sided = {constant: function("+") for constant, function in functions.items()}
            return ufl.replace(apply_restrictions(integral.integrand()), one_sided)
        return ufl.replace(integral.integrand(), functions)

    return ufl.Form([i.reconstruct(integrand=rewritten(i)) for i in form.integrals()])


def total(forms: Iterable[ufl.Form]) -> ufl.Form:
    """Return the sum of forms, any of which may be empty."""
    return ufl.Form([integral for form in forms for integral in form.integrals()])


def in_terms_of(form: ufl.Form, u: fem.Function) -> ufl.Form:
    """Replace views such as ``u.sub(0)``, which UFL takes for other functions, by its parts."""
    parts = {}
    for view in form.coefficients():
        if view is not u and is_part_of(view, u):
            part, space = u, u.function_space
            for i in view.function_space.component():
                if space.ufl_element().is_mixed:
                    part = ufl.split(part)[i]
                else:
                    index = np.unravel_index(stored_components(space)[i], part.ufl_shape)
                    part = part[tuple(map(int, index))]
                space = space.sub(i)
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


def domains_of(expression: Any) -> list[Any]:
    """Return the UFL meshes of an expression's Functions and coordinates; Constants suit any."""
    functions = (f for f in inputs_of([expression]) if isinstance(f, ufl.Coefficient))
    terminals = *functions, *extract_type(expression, ufl.classes.GeometricQuantity)
    return list(dict.fromkeys(map(ufl.domain.extract_unique_domain, terminals)))


def other_meshes(expression: Any, mesh: Any) -> list[Any]:
    """Return those of them that are not a given mesh."""
    return [domain for domain in domains_of(expression) if domain != mesh.ufl_domain()]


def reshaped(expression: Any, shape: tuple[int, ...]) -> Any:
    """Return the same components, in row order, in another shape."""
    if expression.ufl_shape == shape:
        return expression
    components = np.empty(int(np.prod(shape)), dtype=object)
    for i, index in enumerate(np.ndindex(expression.ufl_shape)):
        components[i] = expression[index] if index else expression
    return ufl.as_tensor(components.reshape(shape).tolist()) if shape else components[0]


def signature_of(source: Any) -> str:
    """Return what tells a form or an expression from another, whatever its coefficients' values."""
    if isinstance(source, ufl.Form):
        return str(source.signature())
    domains = domains_of(source) or ufl.domain.extract_domains(source)
    if not domains:
        return repr(source)
    return str((ufl.inner(source, source) * ufl.dx(domains[0])).signature())


def switches_of(sources: Iterable[Any]) -> list[Any]:
    """Return the Functions and Constants that decide which branch a form or expression takes."""
    kinds = ufl.classes.Condition, ufl.classes.MinValue, ufl.classes.MaxValue, ufl.classes.Abs
    return inputs_of(n for source in sources for kind in kinds for n in extract_type(source, kind))


def has_branches(sources: Iterable[Any]) -> bool:
    """Tell whether any form or expression can be constant for some arguments and not for others."""
    kinds = ufl.classes.Conditional, ufl.classes.MinValue, ufl.classes.MaxValue, ufl.classes.Abs
    return any(extract_type(source, kind) for source in sources for kind in kinds)
