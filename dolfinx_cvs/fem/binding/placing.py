"""Where on a mesh a region sets a Function, and the domain on which its field is expanded."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.binding.regions import Entities, on_any_rank
from dolfinx_cvs.fem.meshes import bounding_box, corners, lumped_quadrature, mesh_comm, volumes
from dolfinx_cvs.inputs.boxes import box_rule
from dolfinx_cvs.inputs.fields import RandomField
from dolfinx_cvs.runtime.parallel import collectively, summed

# A whole field is expanded on its bounding box if the domain fills this much of it, as a triangle
# does. It is then the same for every mesh of that domain, at the price of twice the terms at most.
FILLS_BOX = 0.45


def nodes_in(space: fem.FunctionSpace, region: Entities) -> Array:
    """Return the local nodes of a space that a region sets. Collective."""
    marks = la.vector(space.dofmap.index_map)
    marks.array[:] = 0
    if region.are_cells or not _is_continuous(space):
        marks.array[space.dofmap.list[region.beside()[1]]] = 1
    else:
        marks.array[fem.locate_dofs_topological(space, region.dim, region.indices)] = 1
    return np.flatnonzero(on_any_rank(marks))


def points_of(space: fem.FunctionSpace, region: Entities, nodes: Array) -> Array:
    """Return where a field is evaluated for some nodes. Collective.

    A cell beside facets takes the values at the nearest points of them, not those at its nodes.
    """
    mesh = space.mesh
    axes, x = mesh.geometry.dim, space.tabulate_dof_coordinates()[:, : mesh.geometry.dim]
    if region.are_cells or _is_continuous(space):
        return np.array(x[nodes], dtype=float)
    entities, cells = region.beside()
    vertices, dofs = corners(mesh, region.dim, entities), space.dofmap.list[cells]
    nearest = vertices.mean(axis=1, keepdims=True) + np.zeros((*dofs.shape, 1))
    if dofs.shape[1] > 1 and region.dim:
        edges = vertices[:, 1 : region.dim + 1] - vertices[:, :1]
        nearest += (x[dofs] - nearest) @ np.linalg.pinv(edges) @ edges
    # A cell with several facets takes their mean. Its owner has them all.
    sums = la.vector(space.dofmap.index_map, axes + 1)
    table = sums.array.reshape(-1, axes + 1)
    table[:] = 0.0
    np.add.at(table, dofs, np.concatenate([nearest, np.ones((*dofs.shape, 1))], axis=-1))
    sums.scatter_forward()
    return np.asarray(table[nodes, :axes] / table[nodes, axes:])


def expand_on(regions: Sequence[Entities], values: int, field: RandomField) -> None:
    """Expand a field, unless that has been done, on the regions that it sets. Collective.

    Args:
        regions: The regions. Those of the highest dimension on the first mesh count.
        values: How many values of the field this rank will hold.
        field: The field.
    """
    if field.expanded:
        return
    mesh = regions[0].mesh
    comm, dim = mesh_comm(mesh), max(region.dim for region in regions if region.mesh is mesh)
    owned = np.unique(np.concatenate([r.owned for r in regions if r.mesh is mesh and r.dim == dim]))
    lengths, bounds = field.kernel.lengths(mesh.geometry.dim), bounding_box(mesh, dim, owned)
    extent = bounds[1] - bounds[0]
    sides = extent[extent > 1e-9 * extent.max()]
    if (
        field.is_whole
        and len(sides) == dim
        and summed(comm, volumes(mesh, dim, owned).sum()) > FILLS_BOX * sides.prod()
    ):
        rule = box_rule(bounds, lengths, field.nodes_needed(extent))
    else:
        rule = lumped_quadrature(mesh, dim, owned, lengths, field.nodes_needed(extent))
    with collectively(comm):
        field.check_size(*rule, values)
    field.expand(*rule)


def _is_continuous(space: fem.FunctionSpace) -> bool:
    return bool(space.ufl_element().sobolev_space == ufl.H1)
