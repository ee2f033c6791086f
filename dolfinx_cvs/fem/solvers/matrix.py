"""A PETSc matrix that is refilled from flat local entries, without searching or allocating."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import spilu

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.numbering import Numbering
from dolfinx_cvs.fem.pattern import Pattern
from dolfinx_cvs.fem.solvers.petsc import PREFIX


def minimum_degree(rows: Array, columns: Array) -> Array:
    """Return the new number of each unknown in SuperLU's minimum degree ordering.

    Factors in this order are computed and applied faster than in PETSc's nested dissection.
    """
    dominant = sparse.csc_array((np.where(rows == columns, 1e6, -1.0), (rows, columns)))
    settings = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    return np.array(spilu(dominant, drop_tol=0.5, fill_factor=1, **settings).perm_c, dtype=np.intp)


class Matrix:
    """The operator on the free unknowns, and a multiple of the identity on the constrained ones.

    Args:
        numbering: The unknowns.
        pattern: The layout of the local entries.
        fixed: Which local unknowns are constrained.
        renumber: In serial, number the unknowns so that PETSc's own factors stay sparse.
        kind: Unless they are renumbered, PETSc's type of the matrix.

    Attributes:
        petsc: The matrix.
        place: Where each owned unknown stands in the matrix's vectors.
    """

    def __init__(
        self,
        numbering: Numbering,
        pattern: Pattern,
        fixed: Array,
        renumber: bool = False,
        kind: str = "aij",
    ) -> None:
        comm, bs = numbering.comm, numbering.bs
        free = np.flatnonzero(~fixed[pattern.rows] & ~fixed[pattern.columns])
        identity = np.flatnonzero(fixed[: numbering.owned])
        rows, columns = (np.append(i[free], identity) for i in (pattern.rows, pattern.columns))

        self._shares_memory = renumber
        self._entries, order = np.ones(len(rows)), np.arange(len(rows))
        self.place: Any = slice(None)
        if renumber:
            self.place = minimum_degree(rows, columns)
            csr = sparse.csr_array((order, (self.place[rows], self.place[columns])))
            order, indices = csr.data, (i.astype(PETSc.IntType) for i in (csr.indptr, csr.indices))
            self.petsc = PETSc.Mat().createAIJWithArrays(
                csr.shape, (*indices, self._entries), comm=comm
            )
        else:
            local = np.arange(len(fixed) // bs, dtype=np.int32)
            blocks = numbering.index_map.local_to_global(local)
            numbers = (bs * blocks[:, None] + np.arange(bs)).ravel().astype(PETSc.IntType)
            self.petsc = PETSc.Mat().create(comm)
            self.petsc.setSizes([(numbering.owned, numbering.size)] * 2, bsize=bs)
            self.petsc.setType(kind)
            self.petsc.setPreallocationCOO(numbers[rows], numbers[columns])
        self.petsc.setOptionsPrefix(PREFIX)
        self._sources = np.append(free, np.zeros_like(identity))[order]
        self._diagonal = np.flatnonzero(order >= len(free))

    def fill(self, entries: Array, scale: float = 1.0, diagonal: float = 1.0) -> None:
        """Take entries times a scale, with a given diagonal where constrained. Collective."""
        np.take(entries, self._sources, out=self._entries, mode="clip")
        self._entries *= scale
        self._entries[self._diagonal] = diagonal
        if self._shares_memory:
            self.petsc.stateIncrease()
        else:
            self.petsc.setValuesCOO(self._entries)


class Lifting:
    """What the values of the constrained unknowns do to the equations of the free ones."""

    def __init__(self, pattern: Pattern, fixed: Array) -> None:
        self._places = np.flatnonzero(fixed[pattern.columns] & ~fixed[pattern.rows])
        self._rows, self._columns = pattern.rows[self._places], pattern.columns[self._places]

    def subtract(self, load: Array, entries: Array, values: Array) -> None:
        """Take from a local load what the matrix of these entries makes of those values."""
        np.subtract.at(load, self._rows, entries[self._places] * values[self._columns])
