"""The response of a finite element model: functionals, point values and fields."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.coefficients import is_among
from dolfinx_cvs.fem.forms import in_terms_of
from dolfinx_cvs.fem.jit import compile_form
from dolfinx_cvs.fem.meshes import mesh_comm
from dolfinx_cvs.fem.outputs.points import FieldValue, Nodes, PointValue, Probe, padded
from dolfinx_cvs.inputs.arguments import shown
from dolfinx_cvs.runtime.parallel import summed


class Outputs:
    """Evaluates all outputs for the present values of the solution and the parameters.

    Attributes:
        forms: The UFL functionals, by their place in the response.
        matrix: The rows that give point values from the local solution; zero for functionals.
        shape: The shape of the response.
        nodes: For a response that is one field, its nodes.
    """

    def __init__(self, output: Any, u: fem.Function) -> None:
        self._u = u
        self._comm = mesh_comm(u.function_space.mesh)
        self.forms: dict[int, ufl.Form] = {}
        self.nodes: Nodes | None = None
        self._follows: Probe | None = None
        is_list = isinstance(output, list | tuple)
        if is_list and not output:
            raise ValueError("output is an empty list")
        blocks: list[sparse.csr_array] = []
        for entry in output if is_list else [output]:
            blocks.append(self._rows(entry, sum(block.shape[0] for block in blocks)))
        if is_list:
            self.nodes = self._follows = None
        self.matrix = sparse.vstack(blocks, format="csr")
        several = is_list or self.size > 1 or np.ndim(getattr(output, "point", 0)) > 1
        self.shape = (self.size,) if several else ()
        self._compiled = {place: compile_form(form) for place, form in self.forms.items()}

    @property
    def size(self) -> int:
        """The number of outputs."""
        return int(self.matrix.shape[0])

    def evaluate(self) -> Array:
        """Return the outputs. Collective."""
        values = self.matrix @ self._u.x.array if self.matrix.nnz else np.zeros(self.size)
        for place, form in self._compiled.items():
            values[place] = fem.assemble_scalar(form)
        return summed(self._comm, values)

    def detached(self, functions: Iterable[fem.Function]) -> list[fem.Function]:
        """Return those of some functions that stand in an integral without the solution."""
        held = [
            ufl.Form([i]).coefficients() for form in self.forms.values() for i in form.integrals()
        ]
        without = [c for found in held if not is_among(self._u, found) for c in found]
        return [function for function in functions if is_among(function, without)]

    @contextmanager
    def restoring_nodes(self) -> Iterator[None]:
        """Undo :meth:`match` at the end of the block."""
        before = self.nodes, self.matrix, self.shape
        try:
            yield
        finally:
            self.nodes, self.matrix, self.shape = before

    def match(self, other: Outputs) -> None:
        """Report a field at the nodes of another model, unless the user chose the nodes."""
        if self._follows is not None and other.nodes is not None and self.nodes is not other.nodes:
            self.nodes = other.nodes
            self.matrix = self._follows.at_nodes(other.nodes)
            self.shape = (self.size,)

    def _rows(self, entry: Any, place: int) -> sparse.csr_array:
        if isinstance(entry, fem.Function | ufl.classes.Indexed):
            entry = FieldValue(entry)
        if isinstance(entry, PointValue):
            points = padded(entry.point, self._u.function_space.mesh.geometry.dim)
            return Probe(entry.function, self._u, entry.component).at_points(points)
        if isinstance(entry, FieldValue):
            probe = Probe(entry.function, self._u)
            self.nodes = Nodes(probe.own_space() if entry.space is None else entry.space)
            if self.nodes.space.dofmap.bs != len(probe.components):
                raise ValueError(
                    "a FieldValue's space must have as many components as its function"
                )
            self._follows = probe if entry.space is None else None
            return probe.at_nodes(self.nodes)
        if not isinstance(entry, ufl.Form) or entry.arguments() or entry.empty():
            found = (
                "a form with a trial or test function"
                if isinstance(entry, ufl.Form) and not entry.empty()
                else shown(entry)
            )
            raise TypeError(
                "an output must be an uncompiled UFL functional such as u * dx, a PointValue, a "
                f"FieldValue or the solution itself, not {found}"
            )
        self.forms[place] = in_terms_of(entry, self._u)
        return sparse.csr_array((1, len(self._u.x.array)))
