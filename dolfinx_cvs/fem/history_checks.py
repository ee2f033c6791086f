"""Warnings about a history whose meaning is in doubt."""

from collections.abc import Iterable
from typing import Any

import ufl
from dolfinx import fem
from ufl import classes as nodes

from dolfinx_cvs.fem.coefficients import describe, is_among
from dolfinx_cvs.fem.forms import inputs_of
from dolfinx_cvs.fem.solvers.stepping import Stepping
from dolfinx_cvs.fem.unknowns import Unknowns

LINEAR_OPERATORS = (
    nodes.Sum,
    nodes.Indexed,
    nodes.IndexSum,
    nodes.ComponentTensor,
    nodes.ListTensor,
    nodes.Restricted,
    nodes.Variable,
    nodes.Conj,
    nodes.Transposed,
    nodes.Sym,
    nodes.Skew,
    nodes.Trace,
    nodes.Deviatoric,
    nodes.CompoundDerivative,
)
PRODUCTS = nodes.Product, nodes.Inner, nodes.Dot, nodes.Outer


def read_in_doubt(sources: Iterable[Any], stepping: Stepping, unknowns: Unknowns) -> list[str]:
    """Warn of outputs that read a history, unless they plainly mean that of before the step.

    They do if an earlier solution stands in one sum with the present one, as in a difference
    quotient, or if they hold the very expression of a new value.
    """
    copies: list[Any] = []
    for _ in stepping.history:  # u_older takes u_old, which takes u
        copies = [
            old
            for old, new in zip(stepping.history, stepping.new_values)
            if unknowns.includes(new) or is_among(new, copies)
        ]
    if not (
        names := _Search(unknowns, stepping.history, copies, stepping.new_values).names(sources)
    ):
        return []
    return [
        f"an output reads the history, {names}, as it was before the step, and so one step behind "
        "the solution. For its value after the step, as your own loop would leave it, pass "
        "read_history='new'. If the earlier value is meant, pass read_history='old'"
    ]


def lagging_behind(
    sources: Iterable[Any], lagging: list[Any], copies: list[Any], unknowns: Unknowns
) -> list[str]:
    """Warn likewise of outputs that read what ``update`` makes of the solution before a step."""
    if not (names := _Search(unknowns, lagging, copies).names(sources)):
        return []
    return [
        f"an output reads {names}, which update computes before each step, and so from the "
        "solution of the step before. For the present one, write a UFL expression of u, or use "
        "history with read_history='new'. If the earlier value is meant, pass read_history='old'"
    ]


def never_passed_on(stepping: Stepping, held_fixed: list[Any], unknowns: Unknowns) -> list[str]:
    """Warn of a linear time loop whose last step alone is read, and owes nothing to the others."""
    if len(stepping.steps) == 1 or stepping.history or stepping.has_update:
        return []
    elements = [part.ufl_element() for part in unknowns.parts]
    return [
        f"no step passes anything to the next, and {describe(function)} is the same in all of "
        "them. If it is the solution of the step before, give history={old: u}"
        for function in held_fixed
        if isinstance(function, fem.Function) and function.ufl_element() in elements
    ][:1]


def never_updated(stepping: Stepping, held_fixed: list[Any], forms: list[ufl.Form]) -> list[str]:
    """Warn of new values that are made of a Function which the user's own loop would update."""
    warnings, in_forms = [], inputs_of(forms)
    for old, new in zip(stepping.history, stepping.new_values):
        inputs = inputs_of([new])
        is_constant = all(is_among(c, held_fixed) for c in inputs)
        warnings += [
            f"the history gives {describe(old)} a new value that is made of {describe(source)}, "
            "which nothing updates: it is the same in all steps and samples. If your loop computes "
            "it from the solution, put that UFL expression into history instead"
            for source in inputs
            if isinstance(source, fem.Function)
            and is_among(source, held_fixed)
            and (is_constant or not is_among(source, in_forms))
        ]
    return warnings


class _Search:
    """Finds the history Functions that an expression holds apart from the solution.

    Args:
        unknowns: The solution.
        history: Functions that are a step behind it.
        copies: Those of them that are earlier solutions.
        new_values: Expressions of them that are not behind.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        history: list[Any],
        copies: list[Any],
        new_values: Iterable[Any] = (),
    ) -> None:
        self._unknowns, self._history, self._copies = unknowns, history, copies
        self._new_values = {new for new in new_values if not isinstance(new, fem.Function)}
        self._known: dict[Any, tuple[bool, list[Any]]] = {}
        self._in_doubt: list[Any] = []

    def names(self, sources: Iterable[Any]) -> str:
        """Name those that some forms or expressions hold so."""
        for source in sources if self._history else ():
            is_form = isinstance(source, ufl.Form)
            for term in [i.integrand() for i in source.integrals()] if is_form else [source]:
                self._judge(term)
        return " and ".join(describe(old) for old in self._history if is_among(old, self._in_doubt))

    def _judge(self, node: Any) -> None:
        """Judge a whole linear combination."""
        has_solution, history = self._terms(node)
        self._in_doubt += [h for h in history if not (has_solution and is_among(h, self._copies))]

    def _terms(self, node: Any) -> tuple[bool, list[Any]]:
        """Return whether the solution is a term of a linear combination, and which history is."""
        if node not in self._known:
            self._known[node] = self._found(node)
        return self._known[node]

    def _found(self, node: Any) -> tuple[bool, list[Any]]:
        if self._unknowns.includes(node) or node in self._new_values:
            return True, []
        if isinstance(node, fem.Function | fem.Constant):
            return False, [old for old in self._history if is_among(node, [old])]
        terms = [self._terms(operand) for operand in node.ufl_operands]
        changing = [i for i, (has_solution, history) in enumerate(terms) if has_solution or history]
        if (
            isinstance(node, LINEAR_OPERATORS)
            or (isinstance(node, PRODUCTS) and len(changing) == 1)
            or (isinstance(node, nodes.Division) and changing == [0])
        ):
            history = {id(old): old for _, found in terms for old in found}
            return any(has_solution for has_solution, _ in terms), list(history.values())
        for operand in node.ufl_operands:
            self._judge(operand)
        return False, []
