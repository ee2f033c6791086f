"""The local entries of a matrix: where they stand, and their assembly by FFCx's kernels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc as petsc_assembly
from petsc4py import PETSc
from scipy import sparse

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.meshes import local_size


class Pattern:
    """The local sparsity pattern of a bilinear form, as scalar compressed rows.

    Args:
        forms: The compiled form, or those of its blocks.
        places: For blocks, where the rows and the columns of each stand in the whole.
        size: The local size of that whole.

    Attributes:
        rows: The local row of each entry.
        columns: The local column of each entry.
    """

    def __init__(
        self, forms: Sequence[fem.Form], places: Sequence[Sequence[Array]] = (), size: int = 0
    ) -> None:
        self._blocks = [_Block(form) for form in forms]
        self._targets: Array | None = None
        self._shape: tuple[int, ...]
        if places:
            keys = [
                rows[block.rows].astype(np.int64) * size + columns[block.columns]
                for block, (rows, columns) in zip(self._blocks, places)
            ]
            # A block may be missing, but factorisations need the whole diagonal.
            diagonal = np.arange(size, dtype=np.int64) * (size + 1)
            kept, targets = np.unique(np.concatenate([diagonal, *keys]), return_inverse=True)
            self._targets, self._shape = targets[size:], (size, size)
            self.rows, self.columns = (i.astype(np.int32) for i in np.divmod(kept, max(size, 1)))
        else:
            (block,) = self._blocks
            self.rows, self.columns, self._shape = block.rows, block.columns, block.shape
        self._indptr = np.searchsorted(self.rows, np.arange(self._shape[0] + 1)).astype(np.int32)

    def assemble(self, forms: Sequence[fem.Form]) -> Array:
        """Return the entries of forms that fit those of this pattern."""
        entries = [block.assemble(form) for block, form in zip(self._blocks, forms, strict=True)]
        if self._targets is None:
            return entries[0]
        return np.bincount(self._targets, np.concatenate(entries), len(self.rows)).astype(float)

    def matrix(self, entries: Array) -> sparse.csr_array:
        """Return the local matrix with these entries."""
        return sparse.csr_array((entries, self.columns, self._indptr), shape=self._shape)


class _Block:
    """The matrix of one compiled form."""

    def __init__(self, form: fem.Form) -> None:
        self._matrix = matrix = fem.create_matrix(form)
        sizes, self.shape = matrix.block_size, tuple(map(local_size, form.function_spaces))
        places = np.arange(1, len(matrix.data) + 1).reshape(-1, *sizes)
        width = max(self.shape[1], sizes[1] * (int(matrix.indices.max(initial=0)) + 1))
        whole = sparse.bsr_array(
            (places, matrix.indices, matrix.indptr), shape=(self.shape[0], width)
        )
        # Columns past the ghosts hold only what other ranks would send.
        scalar = whole.tocsr()[:, : self.shape[1]]
        self._places, self.columns = scalar.data - 1, scalar.indices.astype(np.int32)
        self.rows = np.repeat(np.arange(self.shape[0], dtype=np.int32), np.diff(scalar.indptr))
        # DOLFINx assembles into its own matrices only if their blocks are square.
        self._serial = None if sizes[0] == sizes[1] else _serial_matrix(scalar, sizes)

    def assemble(self, form: fem.Form) -> Array:
        if self._serial is None:
            self._matrix.data[:] = 0.0
            fem.assemble_matrix(self._matrix, form)
            return np.asarray(self._matrix.data[self._places])
        self._serial.zeroEntries()
        petsc_assembly.assemble_matrix(self._serial, form)
        self._serial.assemble()
        return np.asarray(self._serial.getValuesCSR()[2])


def _serial_matrix(pattern: sparse.csr_array, block_sizes: Sequence[int]) -> Any:
    """Return a PETSc matrix of this rank alone, whose local numbers are its global ones."""
    indices = (i.astype(PETSc.IntType) for i in (pattern.indptr, pattern.indices))
    matrix = PETSc.Mat().createAIJ(
        pattern.shape, tuple(block_sizes), csr=tuple(indices), comm=PETSc.COMM_SELF
    )
    identities = (
        PETSc.LGMap().create(np.arange(size // bs, dtype=PETSc.IntType), bs, PETSc.COMM_SELF)
        for size, bs in zip(pattern.shape, block_sizes)
    )
    matrix.setLGMap(*identities)
    return matrix
