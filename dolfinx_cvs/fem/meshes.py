"""Geometry of a mesh that does not depend on how it is partitioned."""

from functools import partial
from typing import Any

from mpi4py import MPI

import basix
import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.inputs.boxes import lumped_rule
from dolfinx_cvs.runtime.parallel import private_comm, summed

CELLS_AT_ONCE = 2**15


def mesh_comm(mesh: Any) -> Any:
    """Return the communicator on which this package talks to the other ranks of a mesh."""
    return private_comm(mesh.comm)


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
    jacobian = np.einsum("tpv,cvx->cpxt", table[1 : tdim + 1], vertices - vertices[:, :1])
    volume = np.sqrt(np.abs(np.linalg.det(jacobian.mT @ jacobian)))
    return table[0] @ vertices, weights * volume


def cell_volumes(mesh: Any, cells: Array) -> Array:
    """Return the volumes of cells, as if they had flat sides."""
    chunks = np.array_split(cells, len(cells) // CELLS_AT_ONCE + 1)
    return np.concatenate([cell_quadrature(mesh, chunk, 1)[1][:, 0] for chunk in chunks])


def bounding_box(mesh: Any, cells: Array) -> Array:
    """Return the lowest and the highest corner of some cells of all ranks."""
    nodes = mesh.geometry.x[np.unique(mesh.geometry.dofmaps[0][cells]), : mesh.geometry.dim]
    bounds = np.max([-nodes, nodes], axis=1, initial=-np.inf)
    mesh_comm(mesh).Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
    return np.array([-bounds[0], bounds[1]])


def lumped_quadrature(mesh: Any, cells: Array, lengths: Array, most: int) -> tuple[Array, Array]:
    """Return a rule of at most ``most`` points over some owned cells, the same on all ranks.

    The cells' quadrature points are lumped into the boxes of a regular grid that follows the
    correlation ``lengths``, so the cost is linear in the cells.
    """
    comm = mesh_comm(mesh)
    # A coarse mesh needs several points in each cell to resolve a field that is finer.
    per_axis = int(np.ceil((16 * most / comm.allreduce(len(cells))) ** (1 / mesh.topology.dim)))
    degree = 2 * min(per_axis, 24) - 1
    chunks = np.array_split(cells, len(cells) // CELLS_AT_ONCE + 1)
    rules = [cell_quadrature(mesh, chunk, degree) for chunk in chunks]
    points = np.concatenate([x.reshape(-1, mesh.geometry.dim) for x, _ in rules])
    weights = np.concatenate([w.ravel() for _, w in rules])
    bounds = bounding_box(mesh, cells)
    return lumped_rule(points, weights, bounds, lengths, most, partial(summed, comm))
