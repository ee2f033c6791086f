"""Turning what a user's code returns into a response, and finding named outputs in it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from dolfinx_cvs._typing import Array, Comm
from dolfinx_cvs.inputs.arguments import shown
from dolfinx_cvs.models.comparison import same_responses
from dolfinx_cvs.models.errors import ShapeError
from dolfinx_cvs.runtime.messages import broadcast

NamedShapes: TypeAlias = dict[str, tuple[int, ...]]
"""The shape of each named output, ``()`` or ``(size,)``, in the order of the response."""


@dataclass(frozen=True)
class Layout:
    """The shape of one response, and the named outputs that it is made of, if any."""

    shape: tuple[int, ...] = ()
    named: NamedShapes = field(default_factory=dict)

    @property
    def size(self) -> int:
        """The number of outputs."""
        return math.prod(self.shape)

    def merged(self, other: "Layout") -> "Layout | None":
        """Return the layout that serves for both, or ``None`` if they contradict each other."""
        renamed = (
            self.named and other.named and list(self.named.items()) != list(other.named.items())
        )
        if self.size != other.size or renamed:
            return None
        return other if other.named and not self.named else self

    def __str__(self) -> str:
        return f"the outputs {self.named}" if self.named else f"{self.size} outputs"


def place_of(named: NamedShapes, name: Any) -> slice:
    """Return where a named output stands in the response."""
    if not named:
        raise KeyError("the outputs have no names: give them as a dict")
    if not (isinstance(name, str) and name in named):
        raise KeyError(f"there is no output {shown(name)}; the outputs are {list(named)}")
    ends = np.cumsum([0, *(math.prod(shape) for shape in named.values())]).tolist()
    index = list(named).index(name)
    return slice(ends[index], ends[index + 1])


def checked_names(outputs: Mapping[Any, Any]) -> list[str]:
    """Return the keys of a dict of outputs."""
    if not outputs or not all(isinstance(name, str) for name in outputs):
        raise ShapeError("a dict of outputs needs at least one entry, and strings as its keys")
    return list(outputs)


def real_array(returned: Any, source: str, kinds: str = "biuf") -> Array:
    """Return what a model's code has returned as an array of one of NumPy's ``kinds``."""
    if getattr(returned, "ufl_shape", None) is not None:  # NumPy would try to iterate over it
        raise ShapeError(f"{source} must return real numbers, not {shown(returned)}")
    if np.ma.is_masked(returned):
        raise FloatingPointError(f"{source} returned a masked value")
    try:
        response = np.asarray(returned)
    except ValueError:
        raise ShapeError(f"{source} returned rows of different lengths") from None
    if response.dtype.kind not in kinds:
        found = shown(returned) if response.dtype == object else response.dtype
        raise ShapeError(f"{source} must return real numbers, not {found}")
    return response


def agreed_response(comm: Comm, response: Array, source: str, remedy: str = "") -> Array:
    """Return the response of ranks that have computed it together, if it is one. Collective."""
    if comm.size == 1:
        return response
    first = broadcast(comm, response := response.astype(float))
    if np.isfinite(first).all() and comm.allreduce(not same_responses(first, response)):
        raise ShapeError(
            f"{source} returned different responses on the ranks that solve together: sum what "
            f"each rank has assembled with comm.allreduce, or broadcast the response{remedy}"
        )
    return first
