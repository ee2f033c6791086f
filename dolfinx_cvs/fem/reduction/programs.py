"""A UFL expression as a program that NumPy runs on the values of a few simpler ones."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from ufl import classes as nodes
from ufl.algorithms import expand_derivatives, expand_indices, strip_variables
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from dolfinx_cvs.fem.forms import inputs_of
from dolfinx_cvs.fem.separation import Variables
from dolfinx_cvs.inputs.features import OPERATIONS
from dolfinx_cvs.models.errors import NotReducibleError

FIXED, AFFINE, OTHER = range(3)  # in the solution, and without parameters; or neither


class Program:
    """The operations that give each component of a vector, as ``features.run`` takes them.

    Args:
        vector: A UFL vector of the solution, the parameters and whatever is fixed.
        variables: The parameters.
        is_solution: Tells whether a coefficient is the solution or a part of it.

    Attributes:
        steps: The operations.
        results: The operand that holds each component.
        affine: By name, the largest parts that are affine in the solution and hold no parameter.
        given: The same for those that are fixed, and for the components of uncertain Functions.
        uncertain: The Function and the component of each of the latter.

    Raises:
        NotReducibleError: If it holds a parameter's gradient, or a special function.
    """

    def __init__(
        self, vector: Any, variables: Variables, is_solution: Callable[[Any], bool]
    ) -> None:
        self._variables, self._is_solution = variables, is_solution
        self.steps: list[Any] = []
        self.affine: dict[str, Any] = {}
        self.given: dict[str, Any] = {}
        self.uncertain: dict[str, tuple[Any, int]] = {}
        self._operands: dict[Any, Any] = {}
        self._kinds: dict[Any, int] = {}
        vector = remove_complex_nodes(strip_variables(expand_derivatives(vector)))
        components = (expand_indices(vector[i]) for i in range(vector.ufl_shape[0]))
        self.results = [self._operand(component) for component in components]

    def _operand(self, node: Any) -> Any:
        if node not in self._operands:
            self._operands[node] = self._translated(node)
        return self._operands[node]

    def _translated(self, node: Any) -> Any:
        if isinstance(node, nodes.RealValue | nodes.Zero):
            return "number", float(node)
        if self._kind(node) != OTHER and not isinstance(node, nodes.Condition):
            return self._named(self.given if self._kind(node) == FIXED else self.affine, node)
        terminal, component = node, 0
        if isinstance(node, nodes.Indexed):
            terminal, index = node.ufl_operands
            component = int(np.ravel_multi_index([int(i) for i in index], terminal.ufl_shape))
        if (variable := self._variables.index(terminal, component)) is not None:
            if isinstance(terminal, fem.Constant):
                return "variable", variable
            operand = self._named(self.given, node)
            self.uncertain[operand[1]] = self._variables.components[variable]
            return operand
        if type(node).__name__ not in OPERATIONS:
            raise NotReducibleError("an output holds a parameter's gradient or a special function")
        self.steps.append((type(node).__name__, *[self._operand(o) for o in node.ufl_operands]))
        return "variable", f"step {len(self.steps) - 1}"

    def _named(self, parts: dict[str, Any], node: Any) -> tuple[str, str]:
        name = f"part {len(self.affine) + len(self.given)}"
        parts[name] = node
        return "variable", name

    def _kind(self, node: Any) -> int:
        if node not in self._kinds:
            self._kinds[node] = self._classified(node)
        return self._kinds[node]

    def _classified(self, node: Any) -> int:
        if isinstance(node, nodes.Indexed | nodes.Terminal | nodes.Grad):
            inputs = inputs_of([node])
            if any(self._variables.index(c) is not None for c in inputs):
                return OTHER
            return AFFINE if any(map(self._is_solution, inputs)) else FIXED
        kinds = [self._kind(operand) for operand in node.ufl_operands]
        if isinstance(node, nodes.Sum) or not any(kinds):
            return max(kinds)
        is_scaled = (isinstance(node, nodes.Product) and sorted(kinds) == [FIXED, AFFINE]) or (
            isinstance(node, nodes.Division) and kinds == [AFFINE, FIXED]
        )
        return AFFINE if is_scaled else OTHER
