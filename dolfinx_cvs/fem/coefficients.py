"""The values of a user's Functions and Constants: reading, naming, watching and restoring them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_cvs._typing import Array
from dolfinx_cvs.inputs.arguments import shown


def values_of(coefficient: Any) -> Array:
    """Return a writable, flat view of the local values of a ``Function`` or ``Constant``."""
    is_function = hasattr(coefficient, "x")  # the value of a Dirichlet condition has no wrapper
    return np.asarray(coefficient.x.array if is_function else coefficient.value.reshape(-1))


def describe(coefficient: Any) -> str:
    """Name a coefficient in a message."""
    if isinstance(coefficient, fem.Constant):
        return f"the Constant with value {shown(coefficient.value)}"
    if coefficient.name != "f":
        return f"the Function {coefficient.name!r}"
    element = coefficient.ufl_element()
    kind = "mixed" if element.is_mixed else f"degree {element.degree}"
    shape = f", shape {coefficient.ufl_shape}" * bool(coefficient.ufl_shape)
    return f"an unnamed Function ({kind}{shape})"


def is_among(coefficient: Any, others: Iterable[Any]) -> bool:
    """Tell whether an object is one of some others; UFL gives ``==`` another meaning."""
    return any(coefficient is other for other in others)


class Snapshot:
    """The present values of some arrays, each whole or at some of its entries.

    Attributes:
        values: The values.
    """

    def __init__(self, places: Iterable[tuple[Array, Any]]) -> None:
        self._places = list(places)
        self.values = [array[entries].copy() for array, entries in self._places]

    @classmethod
    def of(cls, coefficients: Iterable[Any]) -> "Snapshot":
        """Return the snapshot of all values of some coefficients."""
        return cls((values_of(coefficient), slice(None)) for coefficient in coefficients)

    def changes(self) -> list[bool]:
        """Tell, for each array, whether it has changed on this rank."""
        return [
            array[entries].tobytes() != values.tobytes()
            for (array, entries), values in zip(self._places, self.values)
        ]

    def restore(self) -> None:
        """Put the values back."""
        for (array, entries), values in zip(self._places, self.values):
            array[entries] = values
