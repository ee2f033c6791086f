"""Splitting a form into terms that are each a function of the parameters times a fixed form.

``k * exp(s) / h * inner(grad(u), grad(v)) + u * v`` has the features ``k exp(s) / h`` and one. A
feature is a plain tree that NumPy can evaluate, cell by cell or for a batch of draws.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as nodes
from ufl.algorithms import extract_type

from dolfinx_cvs.fem.coefficients import is_among, values_of
from dolfinx_cvs.fem.compat import with_operands
from dolfinx_cvs.fem.components import first_equal_components
from dolfinx_cvs.fem.forms import with_fixed_quadrature
from dolfinx_cvs.inputs.features import ONE, OPERATIONS, Feature, variables_in
from dolfinx_cvs.models.errors import NotReducibleError

Terms: TypeAlias = dict[Feature, Any]

MOST_FEATURES = 200  # anisotropic elasticity has some tens; more would take minutes to compile
LINEAR_IN_FIRST_OPERAND = (
    nodes.Indexed,
    nodes.IndexSum,
    nodes.ComponentTensor,
    nodes.Conj,
    nodes.Real,
)


class NotSeparableError(NotReducibleError):
    """A form does not depend on its parameters through pointwise factors."""


class Variables:
    """Numbers the scalar components of the uncertain coefficients, for features to refer to.

    Constants that are ``stepped`` come last. They stay in the forms wherever they can.
    """

    def __init__(self, coefficients: list[Any], stepped: Sequence[Any] = ()) -> None:
        self._stepped = stepped
        self.components = [
            (coefficient, i)
            for coefficient in (*coefficients, *stepped)
            for i in sorted(set(first_equal_components(coefficient)))
        ]

    def index(self, coefficient: Any, component: int = 0, stepped: bool = False) -> int | None:
        """Return a component's number, or ``None`` unless it is uncertain or may be stepped."""
        if not stepped and is_among(coefficient, self._stepped):
            return None
        own = {i: k for k, (c, i) in enumerate(self.components) if c is coefficient}
        return own[first_equal_components(coefficient)[component]] if own else None

    def is_spatial(self, feature: Feature) -> bool:
        """Tell whether a feature depends on a ``Function``."""
        return any(isinstance(self.components[k][0], fem.Function) for k in variables_in(feature))


class SeparatedForm:
    """A form in which a cell-wise weight stands for each feature.

    Attributes:
        features: The features.
        weights: The piecewise constant function with one component for each.
        vertex_weights: Its continuous twin for integrals over vertices, if there are any.
        form: The form, which is linear in those two.
    """

    def __init__(self, form: ufl.Form, variables: Variables, mesh: Any) -> None:
        splitter = _Splitter(variables)
        terms = [
            (integral, *_without_side(feature), expression)
            for integral in with_fixed_quadrature(form).integrals()
            for feature, expression in splitter.split(integral.integrand()).items()
        ]
        self.features = list(dict.fromkeys(feature for _, feature, _, _ in terms))
        space = fem.functionspace(mesh, ("DG", 0, (max(len(self.features), 1),)))
        self.weights = fem.Function(space)
        self.rows = space.dofmap.list[:, 0]
        self.vertex_weights: fem.Function | None = None
        at_vertices = [feature for i, feature, _, _ in terms if i.integral_type() == "vertex"]
        if any(map(variables.is_spatial, at_vertices)):
            raise NotSeparableError("an uncertain Function stands in an integral over vertices")
        if at_vertices:
            element = "Lagrange", 1, self.weights.ufl_shape
            self.vertex_weights = fem.Function(fem.functionspace(mesh, element))
        integrals = []
        for integral, feature, side, expression in terms:
            weights = self.vertex_weights if integral.integral_type() == "vertex" else self.weights
            weight = ufl.as_ufl(weights)[self.features.index(feature)]
            if integral.integral_type() == "interior_facet":
                weight = weight(side)
            integrals.append(integral.reconstruct(integrand=weight * expression))
        self.form = ufl.Form(integrals)

    def select(self, feature: int, cells: Any) -> None:
        """Switch on one feature in some cells, and switch everything else off."""
        weights = self.weights.x.array.reshape(-1, max(len(self.features), 1))
        weights[:] = 0.0
        weights[self.rows[cells], feature] = 1.0
        if self.vertex_weights is not None:  # its features are not spatial, so it is on everywhere
            switches = np.arange(weights.shape[1]) == feature
            self.vertex_weights.x.array.reshape(-1, len(switches))[:] = switches


def _times(a: Feature, b: Feature, exponent: int = 1) -> Feature:
    powers = Counter(dict(a))
    powers.update({tree: exponent * power for tree, power in b})
    return tuple(sorted(((t, p) for t, p in powers.items() if p or t[0] == "side"), key=repr))


def _without_side(feature: Feature) -> tuple[Feature, str]:
    sides = [tree[1] for tree, _ in feature if tree[0] == "side"]
    if len(sides) > 1:
        raise NotSeparableError("a facet term multiplies a field's values on its two sides")
    return tuple(factor for factor in feature if factor[0][0] != "side"), "".join(sides) or "+"


class _Splitter:
    def __init__(self, variables: Variables) -> None:
        self._variables = variables
        self._known: dict[Any, Terms] = {}

    def split(self, node: Any) -> Terms:
        if node not in self._known:
            self._known[node] = self._split(node)
            if len(self._known[node]) > MOST_FEATURES:
                raise NotSeparableError(f"a form has more than {MOST_FEATURES} distinct terms")
        return self._known[node]

    def _split(self, node: Any) -> Terms:
        if self._variables.index(node) is not None:
            return self._parameter(node)
        terminals = extract_type(node, nodes.Coefficient) | extract_type(node, nodes.Constant)
        if all(self._variables.index(terminal) is None for terminal in terminals):
            return {ONE: node}
        first, *others = node.ufl_operands
        if isinstance(node, nodes.Variable):
            return self.split(first)
        if isinstance(node, LINEAR_IN_FIRST_OPERAND):
            parts = self.split(first).items()
            return _summed((f, with_operands(node, e, *others)) for f, e in parts)
        if isinstance(node, nodes.Restricted):
            side: Feature = ((("side", node.side()), 1),)
            return {
                _times(f, side) if self._variables.is_spatial(f) else f: e(node.side())
                for f, e in self.split(first).items()
            }
        if isinstance(node, nodes.Sum):
            return _summed([*self.split(first).items(), *self.split(others[0]).items()])
        if isinstance(node, nodes.Product):
            return _product(self.split(first), self.split(others[0]))
        if isinstance(node, nodes.Division):
            divisor = self._single(others[0])
            parts = self.split(first).items()
            return {_times(f, divisor[0], -1): nodes.Division(e, divisor[1]) for f, e in parts}
        if isinstance(node, nodes.ListTensor):
            return self._by_entry(node.ufl_operands, nodes.ListTensor)
        try:
            return {((self._tree(node), 1),): ufl.as_ufl(1.0)}
        except NotSeparableError:
            if isinstance(node, nodes.Conditional) and list(self._terms_or_none(first)) == [ONE]:
                return self._by_entry(others, lambda a, b: ufl.conditional(first, a, b))
            if isinstance(node, nodes.Power) and str(others[0]) in ("2", "3", "4", "2.0"):
                return reduce(_product, [self.split(first)] * int(float(others[0])))
            raise

    def _terms_or_none(self, node: Any) -> Terms:
        try:
            return self.split(node)
        except NotSeparableError:
            return {}

    def _parameter(self, node: Any) -> Terms:
        size = int(np.prod(node.ufl_shape))
        units = np.eye(size).reshape(size, *node.ufl_shape).tolist()
        return _summed(
            (
                ((("variable", self._variables.index(node, i)), 1),),
                ufl.as_tensor(unit) if node.ufl_shape else ufl.as_ufl(1.0),
            )
            for i, unit in enumerate(units)
        )

    def _single(self, node: Any) -> tuple[Feature, Any]:
        """Return a divisor as one feature times one expression."""
        terms = self.split(node)
        if len(terms) == 1:
            return next(iter(terms.items()))
        return ((self._tree(node), 1),), ufl.as_ufl(1.0)

    def _by_entry(self, entries: Any, build: Any) -> Terms:
        parts = [self.split(entry) for entry in entries]
        zeros = [
            nodes.Zero(e.ufl_shape, e.ufl_free_indices, e.ufl_index_dimensions) for e in entries
        ]
        features = dict.fromkeys(feature for part in parts for feature in part)
        return {
            f: build(*(part.get(f, zero) for part, zero in zip(parts, zeros))) for f in features
        }

    def _tree(self, node: Any) -> tuple[Any, ...]:
        """Return a scalar function of parameters and constants alone as a tree."""
        terminal, component = node, 0
        if isinstance(node, nodes.Indexed) and not node.ufl_free_indices:
            terminal, index = node.ufl_operands
            component = int(np.ravel_multi_index([int(i) for i in index], terminal.ufl_shape))
        if (variable := self._variables.index(terminal, component, True)) is not None:
            return "variable", variable
        if isinstance(terminal, fem.Constant):
            return "number", float(values_of(terminal)[component])
        if isinstance(node, nodes.RealValue | nodes.Zero) and not node.ufl_free_indices:
            return "number", float(node)
        if isinstance(node, nodes.Variable):
            return self._tree(node.ufl_operands[0])
        if type(node).__name__ not in OPERATIONS:
            raise NotSeparableError(
                "a parameter is no pointwise factor: it stands under a derivative, or inside one "
                "function with the coordinates, the mesh size or a fixed Function"
            )
        return type(node).__name__, *map(self._tree, node.ufl_operands)


def _summed(pairs: Any) -> Terms:
    terms: Terms = {}
    for feature, expression in pairs:
        if not isinstance(expression, nodes.Zero):
            terms[feature] = (
                nodes.Sum(terms[feature], expression) if feature in terms else expression
            )
    return terms


def _product(a: Terms, b: Terms) -> Terms:
    return _summed((_times(f, g), nodes.Product(x, y)) for f, x in a.items() for g, y in b.items())
