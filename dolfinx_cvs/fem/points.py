"""Responses that are values of the solution: at points, or as a whole field."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry
from scipy import sparse

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.colouring import incidence, independent_sets
from dolfinx_cvs.fem.forms import is_part_of
from dolfinx_cvs.fem.meshes import cell_counts, cell_quadrature, team_of


@dataclass(frozen=True)
class PointValue:
    """The solution at a point, or at each of several.

    Attributes:
        function: The solution ``u``, a part ``u.sub(i)`` of it, or a component ``u[i]``.
        point: Coordinates, or an array of them with shape ``(points, axes)``.
        component: Which component of a vector to take; by default all, point by point.
    """

    function: Any
    point: Any
    component: int | None = None


@dataclass(frozen=True)
class FieldValue:
    """The whole solution as the response; ``output=u`` is short for ``FieldValue(u)``.

    Attributes:
        function: The solution ``u``, a part ``u.sub(i)`` of it, or a component ``u[i]``.
        space: The Lagrange space, on any mesh of the domain, at whose nodes it is reported. By
            default that of the function, or of the model that this one is a control or level of.
    """

    function: Any
    space: Any = None


class Probe:
    """A part of the solution, which can be turned into a sampling matrix for any points."""

    def __init__(self, expression: Any, u: fem.Function, component: int | None = None) -> None:
        self._u, self._function = u, expression
        if isinstance(expression, ufl.classes.Indexed):
            self._function, index = expression.ufl_operands
            component = int(np.ravel_multi_index([int(i) for i in index], self._function.ufl_shape))
        if not is_part_of(self._function, u):
            raise ValueError(
                f"values can be taken of the solution u, u.sub(i) or u[i], not of {expression}"
            )
        size = int(np.prod(self._function.ufl_shape))
        if component is not None and component not in range(size):
            raise ValueError(f"component must be from 0 to {size - 1}, not {component}")
        self.components = list(range(size)) if component is None else [component]

    def own_space(self) -> fem.FunctionSpace:
        """Return a space that holds this part of the solution, or comes near it."""
        space = self._function.function_space
        element = space.ufl_element()
        if element.is_mixed:
            raise ValueError("a field response must be one part of a mixed solution: use u.sub(i)")
        continuous = element.sobolev_space == ufl.H1
        shape = self._function.ufl_shape if len(self.components) > 1 else ()
        if element.family_name == "P" and self._function is self._u and shape == self._u.ufl_shape:
            return space
        family = "Lagrange" if continuous else "DG"
        return fem.functionspace(space.mesh, (family, element.embedded_superdegree, shape or None))

    def matrix(self, points: Array) -> sparse.csr_array:
        """Return the local rows that take ``u`` to its values; each point is on one rank only."""
        space = self._u.function_space
        mine, cells = _locate(space.mesh, points)
        bs, width = space.dofmap.bs, len(self.components)
        dofs = (bs * space.dofmap.list[cells, :, None] + np.arange(bs)).reshape(
            len(cells), bs * space.dofmap.list.shape[1]
        )
        values = self._u.x.array
        uses = incidence(dofs, np.arange(len(cells))[:, None], (len(values), len(cells)))
        matrix = sparse.csr_array((len(points) * width, len(values)))
        saved = values.copy()
        # Evaluating sums of basis functions works for every kind of element.
        for colour, owner in independent_sets(uses):
            values[:] = 0.0
            values[colour] = 1.0
            basis = self._function.eval(points[mine], cells).reshape(len(cells), -1)
            basis = basis[:, self.components]
            point, component = np.nonzero((np.abs(basis) > 1e-13) & (owner >= 0)[:, None])
            entries = basis[point, component], (mine[point] * width + component, owner[point])
            matrix += sparse.csr_array(entries, shape=matrix.shape)
        values[:] = saved
        return matrix


def padded(point: Any, axes: int) -> Array:
    """Return one point or several with three coordinates each."""
    points = np.atleast_2d(np.asarray(point, dtype=float))
    if points.ndim != 2 or not axes <= points.shape[1] <= 3 or not np.isfinite(points).all():
        raise ValueError(f"a point needs {axes} finite coordinates, not {point}")
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _locate(mesh: Any, points: Array) -> tuple[Array, Array]:
    """Return the points that this rank answers for, and their cells.

    Of several cells the first of the input mesh is taken, whatever the partition.
    """
    tdim, owned = mesh.topology.dim, cell_counts(mesh)[0]
    size = np.ptp(points, axis=0).max() + np.abs(mesh.geometry.x).max(initial=0.0)
    tree = geometry.bb_tree(
        mesh, tdim, entities=np.arange(owned, dtype=np.int32), padding=1e-9 * size
    )
    hits = geometry.compute_colliding_cells(
        mesh, geometry.compute_collisions_points(tree, points), points
    )
    point = np.repeat(np.arange(len(points)), np.diff(hits.offsets))
    original = np.asarray(mesh.topology.original_cell_index)[hits.array]
    nowhere = np.iinfo(np.int64).max
    first = np.full(len(points), nowhere)
    np.minimum.at(first, point, original)
    team_of(mesh).Allreduce(MPI.IN_PLACE, first, MPI.MIN)
    if (outside := first == nowhere).any():
        raise ValueError(f"the point {points[outside][0, : mesh.geometry.dim]} is outside the mesh")
    mine = original == first[point]
    return point[mine], hits.array[mine]


class Nodes:
    """The nodes of a Lagrange space, in an order that is the same for any partition.

    Attributes:
        points: All nodes, on every rank of the mesh.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.space = space
        mesh, owned = space.mesh, space.dofmap.index_map.size_local
        x = space.tabulate_dof_coordinates().copy()
        if space.ufl_element().sobolev_space != ufl.H1:  # move each node just inside its own cell
            cells, axes = np.arange(cell_counts(mesh)[1]), mesh.geometry.dim
            dofs = space.dofmap.list
            x[dofs, :axes] += 1e-3 * (cell_quadrature(mesh, cells, 1)[0] - x[dofs, :axes])
        shares = team_of(mesh).allgather(x[:owned])
        points = np.concatenate(shares)
        # Along a direction that no lattice shares, no two nodes tie.
        order = np.argsort(points @ np.array([1.0, np.pi / 97, np.e / 9973]), kind="stable")
        start = sum(map(len, shares[: team_of(mesh).rank]))
        self.points = points[order]
        self._place = np.argsort(order)[start : start + owned]

    def to_function(self, values: Array, name: str) -> fem.Function:
        """Return the function with these values at the nodes. Collective on the mesh."""
        function = fem.Function(self.space, name=name)
        owned = np.reshape(values, (len(self.points), -1))[self._place].ravel()
        function.x.array[: len(owned)] = owned
        function.x.scatter_forward()
        return function
