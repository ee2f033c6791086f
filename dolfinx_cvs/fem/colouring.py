"""Sets of items that share nothing, so that one assembly or evaluation can serve a whole set."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from dolfinx_cvs._typing import Array


def incidence(items: Array, resources: Array, shape: tuple[int, int]) -> sparse.csr_array:
    """Return the matrix that tells which resources each item uses; the arguments broadcast."""
    rows, columns = (index.ravel() for index in np.broadcast_arrays(items, resources))
    return sparse.csr_array((np.ones(len(rows), dtype=np.float32), (rows, columns)), shape=shape)


def independent_sets(uses: sparse.csr_array) -> Iterator[tuple[Array, Array]]:
    """Colour items so that no two of one colour use the same resource, by Luby's method.

    Yields:
        The items of a colour, and for each resource the item among them that uses it, or -1.
    """
    left = np.random.default_rng(0).permutation(np.flatnonzero(np.diff(uses.indptr)))
    while len(left):
        owner = np.full(uses.shape[1], -1)
        chosen = []
        candidates = left
        while len(candidates):
            rows = uses[candidates]
            rank = np.repeat(np.arange(len(candidates)), np.diff(rows.indptr))
            best = np.full(uses.shape[1], -1)
            np.maximum.at(best, rows.indices, rank)
            wins = np.logical_and.reduceat(best[rows.indices] == rank, rows.indptr[:-1])
            owner[rows.indices[wins[rank]]] = candidates[rank[wins[rank]]]
            chosen.append(candidates[wins])
            candidates = candidates[
                np.logical_and.reduceat(owner[rows.indices] < 0, rows.indptr[:-1])
            ]
        colour = np.concatenate(chosen)
        yield colour, owner
        left = left[~np.isin(left, colour)]
