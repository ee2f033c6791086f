"""Carrying mesh tags to a uniformly refined mesh, by the positions of its vertices."""

from typing import Any

import basix
import numpy as np
from dolfinx import mesh as meshing
from scipy import sparse
from scipy.spatial import KDTree

from dolfinx_cvs.fem.meshes import corners, entity_type, mesh_comm

SAME_POINT = 1e-3  # of the shortest edge: far above rounding, and far below any other vertex


def refined_tags(tags: meshing.MeshTags, coarse: Any, fine: Any) -> meshing.MeshTags:
    """Return the tags of the entities that tagged ones were split into. Collective.

    Refinement puts a vertex at the middle of every edge, face or cell. A fine entity is a part of
    a coarse one if all its vertices are such midpoints, or vertices, of that one.
    """
    comm, dim, tdim = mesh_comm(coarse), tags.dim, coarse.topology.dim
    for mesh in (coarse, fine):
        mesh.topology.create_connectivity(dim, tdim)
        mesh.topology.create_connectivity(tdim, dim)
    shares = comm.allgather((corners(coarse, dim, tags.indices), np.array(tags.values)))
    vertices, values = (np.concatenate(parts) for parts in zip(*shares))
    parts = [part for level in basix.topology(entity_type(coarse, dim)) for part in level]
    midpoints = np.stack([vertices[:, part].mean(axis=1) for part in parts], axis=1)

    index_map = fine.topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    own = corners(fine, dim, entities)
    points, numbers = np.unique(own.reshape(-1, own.shape[2]), axis=0, return_inverse=True)
    cells = corners(fine, tdim, np.arange(len(fine.geometry.dofmaps[0])))
    shortest = np.linalg.norm(cells[:, 1:] - cells[:, :1], axis=2).min(initial=np.inf)

    found, parents = np.empty(0, dtype=np.int32), np.empty(0, dtype=int)
    if len(points) and len(values):
        flat = midpoints.reshape(-1, points.shape[1])
        distance, nearest = KDTree(points).query(flat, distance_upper_bound=SAME_POINT * shortest)
        hit = np.flatnonzero(np.isfinite(distance))
        shape = len(points), len(values)
        holds = sparse.csr_array(
            (np.ones(len(hit)), (nearest[hit], hit // len(parts))), shape=shape
        )
        rows = np.repeat(entities, own.shape[1])
        uses = sparse.csr_array((np.ones(len(rows)), (rows, numbers.ravel())))
        found, parents = sparse.csr_array(uses @ holds == own.shape[1]).nonzero()
    pairs = np.unique(np.column_stack([found, values[parents]]), axis=0)
    if comm.allreduce(len(np.unique(pairs[:, 0])) < len(pairs)):
        raise ValueError(
            "entities in one place have different tags, as the two sides of a slit may: give "
            "Hierarchy your own meshes and tags"
        )
    refined = meshing.meshtags(
        fine, dim, pairs[:, 0].astype(np.int32), pairs[:, 1].astype(values.dtype)
    )
    refined.name = tags.name
    return refined
