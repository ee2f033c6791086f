"""The nodes at which a field is reported."""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.meshes import SORTING_DIRECTION, cell_counts, mesh_comm, quadrature
from dolfinx_cvs.runtime.parallel import summed

# A discontinuous space's nodes are moved this share of the way to the middle of their cell, so
# that they lie in that cell alone on any mesh. It is part of the stored format.
INWARDS = 1e-3


def is_continuous(space: fem.FunctionSpace) -> bool:
    """Tell whether the functions of a space have one value on the border between cells."""
    return bool(space.ufl_element().sobolev_space == ufl.H1)


def is_nodal(space: fem.FunctionSpace) -> bool:
    """Tell whether a space is a whole one whose degrees of freedom are values at points."""
    whole = not (space.ufl_element().is_mixed or len(space.component()))
    return bool(whole and space.element.interpolation_ident)


class Nodes:
    """The nodes of a Lagrange space, in an order that is the same for any partition.

    Attributes:
        points: All nodes, on every rank of the mesh.
        place: Which of them this rank owns.
        cells: A cell of each of those.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        if not (isinstance(space, fem.FunctionSpace) and is_nodal(space)):
            raise ValueError("the space of a field response must be a whole Lagrange or DG space")
        self.space = space
        mesh, owned = space.mesh, space.dofmap.index_map.size_local
        x = np.array(space.tabulate_dof_coordinates(), dtype=float)
        if not is_continuous(space):
            cells, axes = np.arange(cell_counts(mesh)[1]), mesh.geometry.dim
            dofs = space.dofmap.list
            x[dofs, :axes] += INWARDS * (
                quadrature(mesh, mesh.topology.dim, cells, 1)[0] - x[dofs, :axes]
            )
        shares = mesh_comm(mesh).allgather(x[:owned])
        points = np.concatenate(shares)
        along = (points - points.min(axis=0)) @ SORTING_DIRECTION
        order = np.argsort(along, kind="stable")
        start = sum(map(len, shares[: mesh_comm(mesh).rank]))
        self.points = points[order]
        self.place = np.argsort(order)[start : start + owned]
        cell_of_node = np.empty(len(x), dtype=np.int32)
        cell_of_node[space.dofmap.list] = np.arange(len(space.dofmap.list))[:, None]
        self.cells = cell_of_node[:owned]

    def to_function(self, values: Array, name: str) -> fem.Function:
        """Return the function with these values at the nodes. Collective on the mesh."""
        if np.size(values) != (size := len(self.points) * self.space.dofmap.bs):
            raise ValueError(f"the field has {np.size(values)} values, but the space has {size}")
        function = fem.Function(self.space, name=name)
        owned = np.reshape(values, (len(self.points), -1))[self.place].ravel()
        function.x.array[: len(owned)] = owned
        function.x.scatter_forward()
        return function

    def values_of(self, function: fem.Function) -> Array:
        """Return the values of a function on this very space, on every rank. Collective."""
        values = np.zeros((len(self.points), self.space.dofmap.bs))
        values[self.place] = function.x.array.reshape(-1, values.shape[1])[: len(self.place)]
        return summed(mesh_comm(self.space.mesh), values.ravel())
