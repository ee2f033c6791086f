"""Outputs that a user's own code returns: numbers, arrays and Functions."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_cvs._typing import Array, Comm
from dolfinx_cvs.fem.outputs.collection import Outputs
from dolfinx_cvs.fem.outputs.nodes import Nodes
from dolfinx_cvs.fem.outputs.probes import Probe
from dolfinx_cvs.fem.outputs.reading import Reading
from dolfinx_cvs.fem.outputs.values import FunctionValues
from dolfinx_cvs.models.errors import ShapeError
from dolfinx_cvs.models.responses import agreed_response, checked_names, real_array
from dolfinx_cvs.runtime.parallel import collectively

IMAGINARY_ROUNDING = 1e-8  # of the largest value; what a solver leaves of a real quantity


class ReturnedOutputs:
    """Reads what a function returns, which must have the form that it had the first time.

    Args:
        returned: What it has returned first.
        comm: The ranks that call it together.
        source: What to call it in a message.

    Attributes:
        outputs: Gives the response for what was last passed to :meth:`take`.
    """

    def __init__(self, returned: Any, comm: Comm, source: str) -> None:
        self._comm, self._source = comm, source
        with collectively(comm):
            self._latest = self._by_name(returned)
        kinds = [(name, isinstance(value, fem.Function)) for name, value in self._latest.items()]
        if any(theirs != kinds for theirs in comm.allgather(kinds)):
            raise ShapeError(f"{source} must return the same outputs on every rank")
        self.outputs = Outputs({name: _Returned(self, name) for name in self._latest})

    def take(self, returned: Any) -> None:
        """Accept what the function has returned now. Collective."""
        with collectively(self._comm):
            latest = self._by_name(returned)
            if latest.keys() != self._latest.keys():
                raise ShapeError(
                    f"{self._source} returned the outputs {list(latest)} after {list(self._latest)}"
                )
        self._latest = latest

    def _by_name(self, returned: Any) -> dict[Any, Any]:
        if returned is None:
            raise ShapeError(
                f"{self._source} returned None: it must return its outputs, on every rank"
            )
        if isinstance(returned, Mapping):
            return {name: returned[name] for name in checked_names(returned)}
        return {None: returned}


class _Returned(Reading):
    def __init__(self, owner: ReturnedOutputs, name: str | None) -> None:
        self._owner, self._name, self._comm = owner, name, owner._comm
        self._label = owner._source if name is None else f"{owner._source}, as {name!r},"
        first, self._field = owner._latest[name], None
        if isinstance(first, fem.Function):
            self._space = first.function_space
            self._set_field(FunctionValues(Probe(first), None, None))
        else:
            self.shape = self._numbers(first).shape

    def evaluate(self) -> Array:
        value = self._owner._latest[self._name]
        if self._field is None:
            numbers = self._numbers(value)
            if numbers.shape != self.shape:
                raise ShapeError(f"{self._label} returned shape {numbers.shape} after {self.shape}")
            return numbers.ravel()
        with collectively(self._comm):
            if not (isinstance(value, fem.Function) and _alike(value.function_space, self._space)):
                raise ShapeError(
                    f"{self._label} must return a Function on the same space each time"
                )
        value.x.scatter_forward()
        return self._real(self._field.of(value))

    def at_nodes(self, nodes: Nodes) -> Reading:
        if self._field is None:
            return self
        moved = copy.copy(self)
        moved._set_field(self._field.at_nodes(nodes))
        return moved

    def _set_field(self, field: Any) -> None:
        self._field, self.nodes, self.shape = field, field.nodes, field.shape

    def _numbers(self, value: Any) -> Array:
        with collectively(self._comm):
            if isinstance(value, list | tuple) and any(isinstance(v, fem.Function) for v in value):
                raise ShapeError(f"{self._label} returned several Functions: return them in a dict")
            numbers = self._real(value)
            numbers = numbers.ravel() if numbers.ndim else numbers
        remedy = "; for a field, return the Function and not its array"
        return agreed_response(self._comm, numbers.astype(float), self._label, remedy)

    def _real(self, value: Any) -> Array:
        numbers = real_array(value, self._label, kinds="biufc")
        if np.iscomplexobj(numbers):
            if np.abs(numbers.imag).max() > IMAGINARY_ROUNDING * np.abs(numbers).max():
                raise ShapeError(
                    f"{self._label} returned complex values: return their modulus, or their real "
                    "and imaginary parts as two outputs"
                )
            return np.where(np.isfinite(numbers), numbers.real, np.nan)
        return numbers


def _alike(a: fem.FunctionSpace, b: fem.FunctionSpace) -> bool:
    """Tell whether two spaces number their unknowns alike, as those made by the same lines do."""
    same_element = a.ufl_element() == b.ufl_element()
    return a is b or (same_element and np.array_equal(a.dofmap.list, b.dofmap.list))
