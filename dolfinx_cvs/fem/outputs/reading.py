"""What an output is: a user's description of it, and that description bound to a solution."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.forms import pieces
from dolfinx_cvs.fem.outputs.nodes import Nodes
from dolfinx_cvs.fem.unknowns import Unknowns
from dolfinx_cvs.runtime.parallel import summed


class Reading(ABC):
    """Reads numbers off the present solution and parameters.

    Only ``shape`` and :meth:`evaluate` are required; the gradient then comes from differences. A
    ``form`` or ``rows`` give it exact derivatives and a reduced model.

    Attributes:
        shape: ``()`` for a number, and otherwise ``(size,)``.
        sources: The UFL forms, expressions and Functions that it reads.
        form: The functional that it is, if it is one.
        nodes: Where it is reported, if it is a field.
        over_steps: Combines its value so far with that of a further step; ``None`` keeps the last.
        searched: If it is an extreme, the reading among whose values it picks.
        pick: How it picks.
    """

    shape: tuple[int, ...] = ()
    sources: Sequence[Any] = ()
    form: ufl.Form | None = None
    nodes: Nodes | None = None
    over_steps: Callable[[Array, Array], Array] | None = None
    searched: Reading | None = None
    pick: np.ufunc | None = None

    @property
    def size(self) -> int:
        """How many numbers it gives."""
        return math.prod(self.shape)

    @abstractmethod
    def evaluate(self) -> Array:
        """Return the numbers, shape ``(size,)``, on every rank of the mesh. Collective."""

    def rows(self) -> sparse.csr_array | None:
        """If it is linear in the solution, return the local rows whose sum over ranks gives it."""
        return None

    def at_nodes(self, nodes: Nodes) -> Reading:
        """Return the same field at other nodes, unless the user has chosen the nodes."""
        return self

    def definition(self) -> list[Any]:
        """Return what, besides its sources, tells it from another output on this rank."""
        return [type(self).__name__, self.shape]


class Pointwise(Reading):
    """A UFL expression at points, at which a reduced model can evaluate its parts.

    Attributes:
        vector: The expression's components.
    """

    vector: Any

    @abstractmethod
    def sampler(self, vector: Any) -> Callable[[], Array]:
        """Return a collective function that gives any vector at this rank's share of the points."""


class Output(ABC):
    """A user's description of an output."""

    @abstractmethod
    def bind(self, unknowns: Unknowns) -> Reading:
        """Return the reading of this output for a solution. Collective."""


class Functional(Reading):
    """The value of a UFL functional."""

    def __init__(self, form: ufl.Form, unknowns: Unknowns) -> None:
        self.form = unknowns.rewritten(form)
        self.sources = [self.form]
        compiler, self._comm = unknowns.compiler.for_own_forms(), unknowns.comm
        self._compiled = [compiler.form(piece) for _, piece in pieces(self.form)]

    def evaluate(self) -> Array:
        """Assemble it."""
        return summed(self._comm, [sum(map(fem.assemble_scalar, self._compiled))])
