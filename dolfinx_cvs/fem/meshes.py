"""Geometry of a mesh that does not depend on how it is partitioned."""

from typing import Any

from mpi4py import MPI

import basix
import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.sampling.parallel import lasting

POINTS_PER_LENGTH = 6
FEWEST_NODES = 800
CELLS_AT_ONCE = 2**15


def team_of(mesh: Any) -> Any:
    """Return the communicator on which this package talks to the other ranks of a mesh."""
    return lasting(mesh.comm)


def cell_counts(mesh: Any) -> tuple[int, int]:
    """Return the number of owned cells, and of owned and ghost cells."""
    index_map = mesh.topology.index_map(mesh.topology.dim)
    return index_map.size_local, index_map.size_local + index_map.num_ghosts


def cell_quadrature(mesh: Any, cells: Array, degree: int) -> tuple[Array, Array]:
    """Return points ``(cells, points, axes)`` and weights of a rule, as if cells had flat sides."""
    cell_type, tdim = mesh.basix_cell(), mesh.topology.dim
    reference, weights = basix.make_quadrature(cell_type, degree, basix.QuadratureType.gauss_jacobi)
    if degree <= 1:
        reference = basix.geometry(cell_type).mean(axis=0, keepdims=True)
        weights = weights.sum(keepdims=True)
    linear = basix.create_element(basix.ElementFamily.P, cell_type, 1)
    table = linear.tabulate(1, reference)[..., 0]
    nodes = mesh.geometry.dofmaps[0][cells, : linear.dim]
    vertices = mesh.geometry.x[nodes, : mesh.geometry.dim]
    jacobian = np.einsum("tpv,cvx->cpxt", table[1 : tdim + 1], vertices)
    volume = np.sqrt(np.abs(np.linalg.det(jacobian.mT @ jacobian)))
    return table[0] @ vertices, weights * volume


def lumped_quadrature(mesh: Any, cells: Array, lengths: Array, most: int) -> tuple[Array, Array]:
    """Return a rule of at most ``most`` points over some owned cells, the same on all ranks.

    The cells' quadrature points are lumped into the boxes of a regular grid, each at its centre of
    mass. The grid follows the correlation ``lengths``, so the cost is linear in the cells.
    """
    comm, axes = team_of(mesh), mesh.geometry.dim
    total = comm.allreduce(len(cells))
    if not total:
        raise ValueError("the region of a random field has no cells")
    # A coarse mesh needs several points in each cell to resolve a field that is finer.
    per_axis = int(np.ceil((16 * most / total) ** (1 / mesh.topology.dim)))
    degree = 2 * min(per_axis, 24) - 1
    chunks = np.array_split(cells, len(cells) // CELLS_AT_ONCE + 1)
    rules = [cell_quadrature(mesh, chunk, degree) for chunk in chunks]
    points = np.concatenate([x.reshape(-1, axes) for x, _ in rules])
    weights = np.concatenate([w.ravel() for _, w in rules])

    corners = mesh.geometry.x[np.unique(mesh.geometry.dofmaps[0][cells]), :axes]
    bounds = np.array([-corners.min(axis=0, initial=np.inf), corners.max(axis=0, initial=-np.inf)])
    comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
    low, extent = -bounds[0], bounds.sum(axis=0)
    position = (points - low) / np.where(extent > 0, extent, 1.0)

    def lump(counts: Array) -> Array:
        # The nudge puts a point on a box's face into the same box on every rank.
        boxes = np.minimum((position * counts + 1e-7).astype(int), counts - 1)
        box = np.ravel_multi_index(tuple(boxes.T), tuple(counts))
        sums = np.array(
            [np.bincount(box, weights * x, counts.prod()) for x in (1.0, *points.T)], float
        )
        comm.Allreduce(MPI.IN_PLACE, sums)
        return sums[:, sums[0] > 0]

    natural = _grid(extent / lengths * POINTS_PER_LENGTH, None)
    wanted = int(np.clip(natural.prod(dtype=float), min(FEWEST_NODES, most), most))
    counts = _grid(extent / lengths, wanted)
    sums = lump(counts)
    if 2 * sums.shape[1] < wanted:  # a thin or hollow domain leaves most boxes empty
        finer = lump(_grid(extent / lengths, int(0.8 * wanted * counts.prod() / sums.shape[1])))
        sums = finer if finer.shape[1] <= most else sums
    return (sums[1:] / sums[0]).T, sums[0]


def _grid(sides: Array, boxes: int | None) -> Array:
    """Return boxes per axis: ``sides`` rounded up, or in their ratio and at most ``boxes``."""
    if boxes is None:
        return np.ceil(np.maximum(sides - 1e-9, 1.0)).astype(int)
    factors = np.geomspace(1, boxes + 1, 2000)[:, None] * 1.0000001
    counts = np.maximum(factors * sides / sides.max(), 1.0).astype(int)
    return np.asarray(counts[counts.prod(axis=1, dtype=float) <= boxes][-1])
