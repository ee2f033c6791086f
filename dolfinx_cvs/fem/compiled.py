"""What to tell a user who passes a DOLFINx problem, or its compiled forms, for UFL forms."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem

P = ParamSpec("P")


def refusing_compiled(constructor: Callable[P, None]) -> Callable[P, None]:
    """Look at a constructor's forms first, before Python complains that others are missing."""
    code = constructor.__code__
    positional = code.co_varnames[: code.co_argcount]

    @wraps(constructor)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> None:
        given = dict(zip(positional, arguments)) | keywords
        for name in ("a", "L", "F", "J", "P"):
            _refuse(name, given.get(name))
        constructor(*arguments, **keywords)

    return checked


def _refuse(name: str, given: Any) -> None:
    if isinstance(given, LinearProblem | NonlinearProblem):
        forms = "a and L" if isinstance(given, LinearProblem) else "F"
        raise TypeError(
            f"pass the UFL {forms} that the {type(given).__name__} was made from, with its u and "
            "bcs; or keep the problem, and give ScriptModel a function that solves it"
        )
    if isinstance(given, fem.Form):
        raise TypeError(
            f"{name} is compiled: pass the UFL form that it was made from, not fem.form({name}) or "
            f"problem.{name}"
        )
    for entry in given if isinstance(given, list | tuple) else ():
        _refuse(name, entry)
