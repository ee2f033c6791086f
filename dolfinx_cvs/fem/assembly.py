"""Assembly into flat local arrays, by FFCx's kernels or by a precomputed sparse map.

Nothing here communicates: each rank holds the contributions of its own cells, to owned and ghost
rows alike. Whoever needs the global matrix or vector sums them.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.coefficients import values_of
from dolfinx_cvs.fem.colouring import incidence, independent_sets
from dolfinx_cvs.fem.components import component_entries
from dolfinx_cvs.fem.forms import pieces
from dolfinx_cvs.fem.jit import Compiler
from dolfinx_cvs.fem.meshes import cell_counts, local_size
from dolfinx_cvs.fem.numbering import Numbering
from dolfinx_cvs.fem.pattern import Pattern
from dolfinx_cvs.fem.separation import SeparatedForm, Variables
from dolfinx_cvs.inputs import features

MANY_CELLS = 30_000  # from which a score of assemblies take longer than compiling a form


class LocalForm:
    """A linear or bilinear form, by the unknowns of its rows. An empty one counts as linear.

    Args:
        form: The form. Its integrals may be over several meshes, and of several blocks.
        numbering: The unknowns of its rows, and if they are stacked, of its columns.
        compiler: Compiles it.
        pattern: A layout that it is known to fit.

    Attributes:
        pattern: For a bilinear form, the layout of its entries.
    """

    def __init__(
        self,
        form: ufl.Form,
        numbering: Numbering,
        compiler: Compiler,
        pattern: Pattern | None = None,
    ) -> None:
        self.form, self.numbering, self.compiler, self.pattern = form, numbering, compiler, pattern
        split = pieces(form)
        self._compiled = [compiler.form(piece) for _, piece in split]
        self._places = []
        if numbering.is_stacked or len(split) > 1:
            self._places = [[numbering.places[i] for i in block] for block, _ in split]
        if pattern is None and split and len(split[0][0]) == 2:
            self.pattern = Pattern(self._compiled, self._places, numbering.local)

    @property
    def space(self) -> fem.FunctionSpace:
        """The space of its rows, unless they are stacked."""
        (space,) = self.numbering.spaces
        return space

    @cached_property
    def rows(self) -> Array:
        """The local row of each entry."""
        return self.pattern.rows if self.pattern else np.arange(self.numbering.local)

    def assemble(self) -> Array:
        """Return the local entries."""
        if self.pattern:
            return self.pattern.assemble(self._compiled)
        entries = np.zeros(self.numbering.local)
        if self._compiled and not self._places:
            fem.assemble_vector(entries, self._compiled[0])
        for compiled, (rows,) in zip(self._compiled, self._places):
            block = np.zeros(len(rows))
            fem.assemble_vector(block, compiled)
            entries[rows] += block
        return entries


class Patches:
    """Sets of cells, coloured so that one assembly yields the separate parts of many of them."""

    def __init__(self, patch_of_cell: Array, count: int) -> None:
        self.of_cell = patch_of_cell
        self.count = count
        self._colours: dict[bool, list[tuple[Array, Array]]] = {}

    def split(self, local: LocalForm, separated: SeparatedForm, feature: int) -> sparse.csc_array:
        """Return what each patch adds to each entry when a feature is one.

        Args:
            local: The separated form, or one derived from it.
            separated: Holds the weights.
            feature: The feature's number.
        """
        bs = local.space.dofmap.index_map_bs
        found = []
        for cells, owner in self._coloured(local):
            separated.select(feature, cells)
            entries = local.assemble()
            places = np.flatnonzero(entries).astype(np.int32)
            found.append((entries[places], places, owner[local.rows[places] // bs]))
        shape = len(local.rows), self.count
        if not found:
            return sparse.csc_array(shape)
        values, places, patches = map(np.concatenate, zip(*found))
        return sparse.csc_array((values, (places, patches)), shape=shape)

    def _coloured(self, local: LocalForm) -> list[tuple[Array, Array]]:
        across = any(i.integral_type() == "interior_facet" for i in local.form.integrals())
        if across not in self._colours:
            dofmap = local.space.dofmap
            shape = len(self.of_cell), local_size(local.space) // dofmap.index_map_bs
            uses = incidence(np.arange(shape[0])[:, None], dofmap.list, shape)
            if across:  # a cell's weight also reaches the rows of its neighbours
                vertices = local.space.mesh.geometry.dofmaps[0]
                touches = incidence(
                    np.arange(shape[0])[:, None], vertices, (shape[0], vertices.max(initial=0) + 1)
                )
                uses = touches @ (touches.T @ uses)
            members = incidence(self.of_cell, np.arange(shape[0]), (self.count, shape[0]))
            self._colours[across] = [
                (np.flatnonzero(np.isin(self.of_cell, colour)), owner.astype(np.int32))
                for colour, owner in independent_sets(sparse.csr_array(members @ uses))
            ]
        return self._colours[across]


class _CellMatrices:
    """Splits a matrix by cells in one assembly, on the discontinuous twin of its space."""

    def __init__(self, local: LocalForm) -> None:
        space, element, pattern = local.space, local.space.ufl_element(), local.pattern
        assert pattern is not None
        twin = basix.ufl.element(
            "Lagrange",
            space.mesh.basix_cell(),
            element.degree,
            element.basix_element.lagrange_variant,
            discontinuous=True,
            shape=element.reference_value_shape or None,
        )
        broken, bs = fem.functionspace(space.mesh, twin), space.dofmap.bs
        arguments = ufl.TestFunction(broken), ufl.TrialFunction(broken)
        form = ufl.replace(local.form, dict(zip(local.form.arguments(), arguments)))
        self._form = LocalForm(form, Numbering([broken]), local.compiler)
        assert self._form.pattern is not None
        own, joined = (
            (bs * s.dofmap.list[:, :, None] + np.arange(bs)).reshape(len(s.dofmap.list), -1)
            for s in (broken, space)
        )
        unknown, cell = np.empty((2, own.size), dtype=np.int32)
        unknown[own], cell[own] = joined, np.arange(len(own))[:, None]
        rows, columns = self._form.pattern.rows, self._form.pattern.columns
        numbered = pattern.matrix(np.arange(len(local.rows), dtype=np.int32))
        self._where = numbered[unknown[rows], unknown[columns]], cell[rows]
        self._shape = len(local.rows), len(own)

    @staticmethod
    def suit(local: LocalForm) -> bool:
        """Tell whether a form allows it, and has cells enough to pay for compiling its twin."""
        element, mesh = local.space.ufl_element(), local.space.mesh
        return bool(
            local.pattern
            and not element.is_mixed
            and element.family_name == "P"
            and np.prod(element.reference_value_shape) == local.space.dofmap.bs  # no symmetry
            and mesh.topology.index_map(mesh.topology.dim).size_global >= MANY_CELLS
            and all(v.ufl_function_space() == local.space for v in local.form.arguments())
            and all(i.integral_type() != "interior_facet" for i in local.form.integrals())
        )

    def split(self, local: LocalForm, separated: SeparatedForm, feature: int) -> sparse.csc_array:
        """Return what each cell adds to each entry when a feature is one."""
        separated.select(feature, slice(None))
        parts = sparse.csc_array((self._form.assemble(), self._where), shape=self._shape)
        parts.eliminate_zeros()
        return parts


class MappedForm:
    """Assembles by sparse products, for a form whose parameters are constant in each cell.

    Raises:
        NotSeparableError: If the form does not depend on its parameters through pointwise factors.
    """

    def __init__(self, separated: SeparatedForm, local: LocalForm, variables: Variables) -> None:
        count = cell_counts(local.space.mesh)[1]
        cells = Patches(np.arange(count), count)
        spatial = any(map(variables.is_spatial, separated.features))
        cellwise = _CellMatrices(local) if spatial and _CellMatrices.suit(local) else cells
        self._size = len(local.rows)
        self._terms: list[tuple[features.Feature, Any]] = []
        for q, feature in enumerate(separated.features):
            if variables.is_spatial(feature):
                self._terms.append((feature, cellwise.split(local, separated, q)))
            else:
                separated.select(q, slice(None))
                self._terms.append((feature, local.assemble()))
        self._arrays = [values_of(coefficient) for coefficient, _ in variables.components]
        self._places = [
            component_entries(c.function_space, i)[:, 0].astype(np.intp)
            if isinstance(c, fem.Function)
            else i
            for c, i in variables.components
        ]

    def assemble(self) -> Array:
        """Return the local entries."""
        values = [array[place] for array, place in zip(self._arrays, self._places)]
        entries = None
        with np.errstate(all="ignore"):  # the solver reports what is not finite
            for feature, term in self._terms:
                weight = features.evaluate(feature, values)
                part = term * weight if isinstance(term, np.ndarray) else term @ weight
                entries = part if entries is None else np.add(entries, part, out=entries)
        return np.zeros(self._size) if entries is None else entries
