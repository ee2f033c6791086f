"""A PETSc matrix that is refilled from flat local entries, without searching or allocating."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import spilu

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.assembly import Pattern
from dolfinx_cvs.fem.meshes import mesh_comm
from dolfinx_cvs.fem.solvers.petsc import PREFIX


def minimum_degree(rows: Array, columns: Array) -> Array:
    """Return the new number of each unknown in SuperLU's minimum degree ordering.

    Factors in this order are computed and applied faster than in PETSc's nested dissection.
    """
    dominant = sparse.csc_array((np.where(rows == columns, 1e6, -1.0), (rows, columns)))
    settings = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    return np.array(spilu(dominant, drop_tol=0.5, fill_factor=1, **settings).perm_c, dtype=np.intp)


class Matrix:
    """The operator on the free unknowns, and the identity on the constrained ones.

    Args:
        space: The function space.
        pattern: The layout of the local entries.
        fixed: Which local unknowns are constrained.
        nominal: Entries of typical size.
        renumber: In serial, number the unknowns so that PETSc's own factors stay sparse.

    Attributes:
        petsc: The matrix.
        scale: The factor on all entries. PETSc judges pivots by their absolute size, so the user's
            units must not reach it.
        place: Where each owned unknown stands in the matrix's vectors.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        pattern: Pattern,
        fixed: Array,
        nominal: Array,
        renumber: bool,
    ) -> None:
        comm, index_map, bs = (
            mesh_comm(space.mesh),
            space.dofmap.index_map,
            space.dofmap.index_map_bs,
        )
        sizes = index_map.size_local * bs, index_map.size_global * bs
        free = np.flatnonzero(~fixed[pattern.rows] & ~fixed[pattern.columns])
        identity = np.flatnonzero(fixed[: sizes[0]])
        rows, columns = (np.append(i[free], identity) for i in (pattern.rows, pattern.columns))
        largest = comm.allreduce(np.abs(nominal[free]).max(initial=0.0), MPI.MAX)
        self.scale = 2.0 ** -np.frexp(largest)[1] if np.isfinite(largest) else 1.0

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
            blocks = index_map.local_to_global(np.arange(len(fixed) // bs, dtype=np.int32))
            numbers = (bs * blocks[:, None] + np.arange(bs)).ravel().astype(PETSc.IntType)
            self.petsc = PETSc.Mat().create(comm)
            self.petsc.setSizes([sizes, sizes], bsize=bs)
            self.petsc.setType("aij")
            self.petsc.setPreallocationCOO(numbers[rows], numbers[columns])
        self.petsc.setOptionsPrefix(PREFIX)
        self._sources = np.append(free, np.zeros_like(identity))[order]
        self._ones = np.flatnonzero(order >= len(free))

    def fill(self, entries: Array) -> None:
        """Replace the values. Collective."""
        np.take(entries, self._sources, out=self._entries, mode="clip")
        self._entries *= self.scale
        self._entries[self._ones] = 1.0
        if self._shares_memory:
            self.petsc.stateIncrease()
        else:
            self.petsc.setValuesCOO(self._entries)
