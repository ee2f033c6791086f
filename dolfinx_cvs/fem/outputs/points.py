"""Responses that are values of the solution: at points, or as a whole field."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.coefficients import describe
from dolfinx_cvs.fem.colouring import incidence, independent_sets
from dolfinx_cvs.fem.forms import is_part_of
from dolfinx_cvs.fem.meshes import cell_counts, cell_quadrature, mesh_comm
from dolfinx_cvs.fem.outputs.locating import locate, rounding_in_cells
from dolfinx_cvs.inputs.arguments import check_numbers, check_whole, shown

PULL_BACK_TOLERANCE, PULL_BACK_STEPS = 1e-6, 50  # of Newton's method, which then takes one more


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
        if isinstance(expression, ufl.classes.Indexed) and not expression.ufl_free_indices:
            self._function, index = expression.ufl_operands
            component = int(np.ravel_multi_index([int(i) for i in index], self._function.ufl_shape))
        if not is_part_of(self._function, u):
            found = (describe if isinstance(expression, fem.Function) else shown)(expression)
            raise ValueError(
                f"values can be taken of the solution u, u.sub(i) or u[i], not of {found}"
            )
        size = int(np.prod(self._function.ufl_shape))
        if component is not None:
            component = check_whole("component", component, 0, size - 1)
        self.components = list(range(size)) if component is None else [component]

    def own_space(self) -> fem.FunctionSpace:
        """Return a space that holds this part of the solution, or comes near it."""
        space = self._function.function_space
        element = space.ufl_element()
        if element.is_mixed:
            raise ValueError("a field response must be one part of a mixed solution: use u.sub(i)")
        continuous = element.sobolev_space == ufl.H1
        shape = self._function.ufl_shape if len(self.components) > 1 else ()
        nodal = element.family_name == "P" and space.element.interpolation_ident
        if nodal and self._function is self._u and shape == self._u.ufl_shape:
            return space
        family = "Lagrange" if continuous else "DG"
        return fem.functionspace(space.mesh, (family, element.embedded_superdegree, shape or None))

    def at_points(self, points: Array) -> sparse.csr_array:
        """Return the local rows that take ``u`` to its values; each point is on one rank only."""
        return self._matrix(points, *locate(self._u.function_space.mesh, points))

    def at_nodes(self, nodes: Nodes) -> sparse.csr_array:
        """Return the same for nodes, whose cells need no search if they are on the same mesh."""
        continuous = [
            s.ufl_element().sobolev_space == ufl.H1 for s in (self._function, nodes.space)
        ]
        on_a_jump = continuous[1] and not continuous[0]
        if nodes.space.mesh is not self._u.function_space.mesh or on_a_jump:
            return self.at_points(nodes.points)
        return self._matrix(nodes.points, nodes.place, nodes.cells)

    def _matrix(self, points: Array, mine: Array, cells: Array) -> sparse.csr_array:
        space = self._u.function_space
        tolerance = max(PULL_BACK_TOLERANCE, 10 * rounding_in_cells(space.mesh, cells))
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
            basis = self._function.eval(points[mine], cells, tol=tolerance, maxit=PULL_BACK_STEPS)
            basis = basis.reshape(len(cells), -1)[:, self.components]
            point, component = np.nonzero((basis != 0) & (owner >= 0)[:, None])
            entries = basis[point, component], (mine[point] * width + component, owner[point])
            matrix += sparse.csr_array(entries, shape=matrix.shape)
        values[:] = saved
        # Rounding errors are judged row by row, since a mapped basis scales with the cell.
        largest = (
            abs(matrix).max(axis=1).toarray().ravel() if matrix.nnz else np.zeros(matrix.shape[0])
        )
        matrix.data[np.abs(matrix.data) < 1e-13 * np.repeat(largest, np.diff(matrix.indptr))] = 0.0
        matrix.eliminate_zeros()
        return matrix


def padded(point: Any, axes: int) -> Array:
    """Return one point or several with three coordinates each."""
    points = np.atleast_2d(check_numbers("a point", point, "coordinates"))
    if points.ndim != 2 or not axes <= points.shape[1] <= 3 or not np.isfinite(points).all():
        raise ValueError(f"a point needs {axes} finite coordinates, not {shown(point)}")
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _is_nodal(space: fem.FunctionSpace) -> bool:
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
        if not (isinstance(space, fem.FunctionSpace) and _is_nodal(space)):
            raise ValueError("the space of a field response must be a whole Lagrange or DG space")
        self.space = space
        mesh, owned = space.mesh, space.dofmap.index_map.size_local
        x = space.tabulate_dof_coordinates().copy()
        if space.ufl_element().sobolev_space != ufl.H1:  # move each node just inside its own cell
            cells, axes = np.arange(cell_counts(mesh)[1]), mesh.geometry.dim
            dofs = space.dofmap.list
            x[dofs, :axes] += 1e-3 * (cell_quadrature(mesh, cells, 1)[0] - x[dofs, :axes])
        shares = mesh_comm(mesh).allgather(x[:owned])
        points = np.concatenate(shares)
        # Along a direction that no lattice shares, no two nodes tie.
        along = (points - points.min(axis=0)) @ np.array([1.0, np.pi / 97, np.e / 9973])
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
