"""Pointwise functions of uncertain coefficients, as plain data that NumPy evaluates.

A tree is ``("variable", k)``, ``("number", x)`` or ``(operation, *operands)``, where operations
bear the names of UFL's classes. A feature is a product: a tuple of ``(tree, exponent)`` pairs.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy.special import erf

Feature: TypeAlias = tuple[tuple[tuple[Any, ...], int], ...]

ONE: Feature = ()

OPERATIONS: dict[str, Callable[..., Any]] = {
    "Sum": np.add,
    "Product": np.multiply,
    "Division": np.divide,
    "Power": np.power,
    "Abs": np.abs,
    "Sqrt": np.sqrt,
    "Exp": np.exp,
    "Ln": np.log,
    "Sin": np.sin,
    "Cos": np.cos,
    "Tan": np.tan,
    "Sinh": np.sinh,
    "Cosh": np.cosh,
    "Tanh": np.tanh,
    "Asin": np.arcsin,
    "Acos": np.arccos,
    "Atan": np.arctan,
    "Atan2": np.arctan2,
    "Erf": erf,
    "MinValue": np.minimum,
    "MaxValue": np.maximum,
    "Conditional": np.where,
    "LT": np.less,
    "LE": np.less_equal,
    "GT": np.greater,
    "GE": np.greater_equal,
    "AndCondition": np.logical_and,
    "OrCondition": np.logical_or,
    "NotCondition": np.logical_not,
}


def evaluate(feature: Feature, variables: Sequence[Any]) -> Any:
    """Return a feature's value; the variables may be arrays that broadcast."""
    value: Any = 1.0
    for i, (tree, exponent) in enumerate(feature):
        factor = _evaluate_tree(tree, variables)
        factor = factor if exponent == 1 else np.asarray(factor) ** float(exponent)
        value = value * factor if i else factor
    return value


def run(steps: Sequence[Any], results: Sequence[Any], variables: Mapping[Any, Any]) -> list[Any]:
    """Evaluate trees in turn, each of which becomes the variable ``step i``, and then others."""
    known = dict(variables)
    for i, tree in enumerate(steps):
        known[f"step {i}"] = _evaluate_tree(tree, known)
    return [_evaluate_tree(tree, known) for tree in results]


def _evaluate_tree(tree: Sequence[Any], variables: Sequence[Any] | Mapping[Any, Any]) -> Any:
    kind, *operands = tree
    if kind == "variable":
        return variables[operands[0]]
    if kind == "number":
        return operands[0]
    return OPERATIONS[kind](*(_evaluate_tree(operand, variables) for operand in operands))


def variables_in(data: Any) -> set[int]:
    """Return the variables that a feature or a tree refers to."""
    if not isinstance(data, tuple | list):
        return set()
    if data and data[0] == "variable":
        return {data[1]}
    return set().union(*map(variables_in, data))
