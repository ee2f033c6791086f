"""Geometry of a mesh that does not depend on how it is partitioned."""

from functools import partial
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import mesh as meshing

from dolfinx_cvs._typing import Array
from dolfinx_cvs.inputs.boxes import lumped_rule
from dolfinx_cvs.runtime.parallel import private_comm, summed

CELLS_AT_ONCE = 2**15  # keeps the Jacobians of a rule to some tens of megabytes
POINTS_PER_BOX = 16  # of the fine rule, so that the boxes' weights are right to a few percent
MAX_POINTS_PER_AXIS = 24  # of a rule in one cell
# No lattice shares this direction, so no two points of a mesh tie along it. It orders the nodes of
# a field, and so is part of the stored format.
SORTING_DIRECTION = np.array([1.0, np.pi / 97, np.e / 9973])


def mesh_comm(mesh: Any) -> Any:
    """Return the communicator on which this package talks to the other ranks of a mesh."""
    return private_comm(mesh.comm)


def cell_counts(mesh: Any) -> tuple[int, int]:
    """Return the number of owned cells, and of owned and ghost cells."""
    index_map = mesh.topology.index_map(mesh.topology.dim)
    return index_map.size_local, index_map.size_local + index_map.num_ghosts


def owned_size(space: Any) -> int:
    """Return the number of unknowns of a space that this rank owns."""
    return int(space.dofmap.index_map.size_local * space.dofmap.index_map_bs)


def local_size(space: Any) -> int:
    """Return the number of owned and ghost unknowns."""
    index_map = space.dofmap.index_map
    return int((index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs)


def entity_type(mesh: Any, dim: int) -> basix.CellType:
    """Return the shape of a mesh's entities of some dimension."""
    shapes = set(basix.cell.subentity_types(mesh.basix_cell())[dim])
    if len(shapes) > 1:
        raise ValueError("the facets of this mesh have several shapes: tag the cells beside them")
    return shapes.pop()


def corners(mesh: Any, dim: int, entities: Array) -> Array:
    """Return the vertices of cells or facets, shape ``(entities, vertices, axes)``."""
    count = len(basix.topology(entity_type(mesh, dim))[0])
    return _nodes(mesh, dim, entities)[:, :count]


def quadrature(mesh: Any, dim: int, entities: Array, degree: int) -> tuple[Array, Array]:
    """Return points ``(entities, points, axes)`` and weights of a rule, as if sides were flat."""
    shape, vertices = entity_type(mesh, dim), corners(mesh, dim, entities)
    if not dim:
        return vertices, np.ones((len(vertices), 1))
    reference, weights = basix.make_quadrature(shape, degree, basix.QuadratureType.gauss_jacobi)
    if degree <= 1:
        reference = basix.geometry(shape).mean(axis=0, keepdims=True)
        weights = weights.sum(keepdims=True)
    table = basix.create_element(basix.ElementFamily.P, shape, 1).tabulate(1, reference)[..., 0]
    jacobian = np.einsum("tpv,cvx->cpxt", table[1:], vertices - vertices[:, :1])
    volume = np.sqrt(np.abs(np.linalg.det(jacobian.mT @ jacobian)))
    return table[0] @ vertices, weights * volume


def volumes(mesh: Any, dim: int, entities: Array) -> Array:
    """Return the volumes of cells, or the areas of facets, as if they had flat sides."""
    return np.concatenate([quadrature(mesh, dim, part, 1)[1][:, 0] for part in _chunks(entities)])


def bounding_box(mesh: Any, dim: int, entities: Array) -> Array:
    """Return the lowest and the highest corner of some entities of all ranks."""
    bounds = np.full((2, mesh.geometry.dim), -np.inf)
    for nodes in (_nodes(mesh, dim, part) for part in _chunks(entities)):
        bounds = np.maximum(bounds, np.max([-nodes, nodes], axis=(1, 2), initial=-np.inf))
    mesh_comm(mesh).Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
    return np.array([-bounds[0], bounds[1]])


def lumped_quadrature(
    mesh: Any, dim: int, entities: Array, lengths: Array, most: int
) -> tuple[Array, Array]:
    """Return a rule of at most ``most`` points over some owned entities, the same on all ranks.

    Their quadrature points are lumped into the boxes of a regular grid that follows the correlation
    ``lengths``, so the cost is linear in the entities.
    """
    comm = mesh_comm(mesh)
    # A coarse mesh needs several points in each cell to resolve a field that is finer.
    per_entity = POINTS_PER_BOX * most / comm.allreduce(len(entities))
    degree = 2 * min(int(np.ceil(per_entity ** (1 / max(dim, 1)))), MAX_POINTS_PER_AXIS) - 1
    rules = [quadrature(mesh, dim, part, degree) for part in _chunks(entities)]
    points = np.concatenate([x.reshape(-1, mesh.geometry.dim) for x, _ in rules])
    weights = np.concatenate([w.ravel() for _, w in rules])
    bounds = bounding_box(mesh, dim, entities)
    return lumped_rule(points, weights, bounds, lengths, most, partial(summed, comm))


def _nodes(mesh: Any, dim: int, entities: Array) -> Array:
    if dim == mesh.topology.dim:
        numbers = mesh.geometry.dofmaps[0][entities]
    else:
        numbers = meshing.entities_to_geometry(mesh, dim, entities.astype(np.int32))
    return np.asarray(mesh.geometry.x[numbers, : mesh.geometry.dim], dtype=float)


def _chunks(entities: Array) -> list[Array]:
    return np.array_split(entities, len(entities) // CELLS_AT_ONCE + 1)
