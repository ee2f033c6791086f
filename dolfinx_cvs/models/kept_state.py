"""Signs that a user's code may keep state from one call to the next."""

import functools
import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np

from dolfinx_cvs.models.fingerprint import (
    DEPTH,
    LONGEST_CONTAINER,
    PURE_MODULES,
    digest,
    references_of,
)
from dolfinx_cvs.models.model import Model

SOLVER_PACKAGES = ("dolfinx", "petsc4py")  # their objects hold values that cannot be read here
LIBRARIES = {*PURE_MODULES, *SOLVER_PACKAGES, "dolfinx_cvs", "logging", "mpi4py"}


class KeptState:
    """The real numbers and arrays that a model's code can reach, as they are now.

    Whole numbers and growing lists are left out, since they usually count or log the calls.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._has_solver = model, False
        self._before = self._values()

    def may_have_changed(self) -> bool:
        """Tell whether any has changed since, or the code holds objects of a solver."""
        now = self._values()
        return self._has_solver or any(now.get(k, v) != v for k, v in self._before.items())

    def _values(self) -> dict[tuple[Any, ...], str]:
        return dict(self._walk(self._model, (), {}))

    def _walk(
        self, value: Any, path: tuple[Any, ...], seen: dict[int, Any]
    ) -> Iterator[tuple[tuple[Any, ...], str]]:
        package = type(value).__module__.partition(".")[0]
        if isinstance(value, float | np.floating | np.ndarray):
            if np.asarray(value).dtype.kind in "fc":
                yield path, digest([value])
        elif package in SOLVER_PACKAGES:
            self._has_solver = True
        elif id(value) not in seen and len(path) < 2 * DEPTH:
            seen[id(value)] = value  # kept alive, so that no other object gets its id
            for name, member in _members(value, package).items():
                yield from self._walk(member, (*path, name), seen)


def _members(value: Any, package: str) -> dict[Any, Any]:
    if isinstance(value, Model):
        return value.state_holders()
    if inspect.ismethod(value):
        return {"function": value.__func__, "self": value.__self__}
    if isinstance(value, functools.partial):
        return references_of(value)
    if inspect.isfunction(value):
        return {} if str(value.__module__).partition(".")[0] in LIBRARIES else references_of(value)
    if isinstance(value, list | tuple):
        return {(len(value), i): item for i, item in enumerate(value[:LONGEST_CONTAINER])}
    if isinstance(value, dict):
        return value if len(value) <= LONGEST_CONTAINER else {}
    if package in LIBRARIES or inspect.isclass(value):
        return {}
    own = dict(getattr(value, "__dict__", {}))
    return own | ({"__call__": type(value).__call__} if callable(value) else {})
