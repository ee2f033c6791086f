"""The matrices that take a Function's degrees of freedom to its values at points."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.coefficients import component_count
from dolfinx_cvs.fem.colouring import incidence, independent_sets
from dolfinx_cvs.fem.components import component_entries
from dolfinx_cvs.fem.outputs.expressions import quadrature_space_like
from dolfinx_cvs.fem.outputs.locating import locate, reference_coordinates, rounding_in_cells
from dolfinx_cvs.fem.outputs.nodes import Nodes, is_continuous, is_nodal
from dolfinx_cvs.inputs.arguments import check_whole

PULL_BACK_TOLERANCE, PULL_BACK_STEPS = 1e-6, 50  # of Newton's method, which then takes one more


def is_probed(candidate: Any) -> bool:
    """Tell whether something is a Function or one component of it."""
    if isinstance(candidate, ufl.classes.Indexed) and not candidate.ufl_free_indices:
        candidate = candidate.ufl_operands[0]
    return isinstance(candidate, fem.Function)


class Probe:
    """A Function or a component of it, which can be turned into a sampling matrix for any points.

    Attributes:
        function: The Function, which may be a view such as ``u.sub(0)``.
        components: Which of its components are taken.
    """

    def __init__(self, source: Any, component: int | None = None) -> None:
        self.function = source
        if isinstance(source, ufl.classes.Indexed):
            self.function, index = source.ufl_operands
            component = int(np.ravel_multi_index([int(i) for i in index], self.function.ufl_shape))
        size = component_count(self.function)
        if component is not None:
            component = check_whole("component", component, 0, size - 1)
        self.components = list(range(size)) if component is None else [component]

    def own_space(self) -> fem.FunctionSpace:
        """Return a space that holds these components, or comes near them."""
        space = self.function.function_space
        element = space.ufl_element()
        if element.is_mixed:
            raise ValueError("a field response must be one part of a mixed solution: use u.sub(i)")
        shape = self.function.ufl_shape if len(self.components) > 1 else ()
        same_values = shape == self.function.ufl_shape and space.dofmap.bs == len(self.components)
        if element.is_quadrature:
            return quadrature_space_like(element, space.mesh, shape)
        if element.family_name == "P" and is_nodal(space) and same_values:
            return space
        family = "Lagrange" if is_continuous(space) else "DG"
        return fem.functionspace(space.mesh, (family, element.embedded_superdegree, shape or None))

    def at_points(self, points: Array) -> sparse.csr_array:
        """Return the local rows that give the values; each point is on one rank only."""
        return self._matrix(points, *locate(self.function.function_space.mesh, points))

    def at_nodes(self, nodes: Nodes) -> sparse.csr_array:
        """Return the same for nodes, whose cells need no search if they are on the same mesh."""
        space = self.function.function_space
        on_a_jump = is_continuous(nodes.space) and not is_continuous(space)
        if nodes.space.mesh is not space.mesh or on_a_jump:
            return self.at_points(nodes.points)
        return self._matrix(nodes.points, nodes.place, nodes.cells)

    def _matrix(self, points: Array, mine: Array, cells: Array) -> sparse.csr_array:
        space = self.function.function_space
        if space.ufl_element().is_quadrature:
            return self._nearest_values(points, mine, cells)
        tolerance = max(PULL_BACK_TOLERANCE, 10 * rounding_in_cells(space.mesh, cells))
        bs, width = space.dofmap.bs, len(self.components)
        dofs = (bs * space.dofmap.list[cells, :, None] + np.arange(bs)).reshape(
            len(cells), bs * space.dofmap.list.shape[1]
        )
        values = self.function.x.array
        uses = incidence(dofs, np.arange(len(cells))[:, None], (len(values), len(cells)))
        matrix = sparse.csr_array((len(points) * width, len(values)))
        saved = values.copy()
        # Evaluating sums of basis functions works for every kind of element.
        for colour, owner in independent_sets(uses):
            values[:] = 0.0
            values[colour] = 1.0
            basis = self.function.eval(points[mine], cells, tol=tolerance, maxit=PULL_BACK_STEPS)
            basis = basis.reshape(len(cells), -1)[:, self.components].real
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

    def _nearest_values(self, points: Array, mine: Array, cells: Array) -> sparse.csr_array:
        """Return rows that pick the nearest quadrature point: there are no values between them."""
        space, width = self.function.function_space, len(self.components)
        offsets = reference_coordinates(space.mesh, points[mine], cells)[:, None]
        offsets = offsets - space.element.interpolation_points
        # Rounded, so that the first of several equally near points is taken in any partition.
        nearest = np.linalg.norm(offsets, axis=-1).round(8).argmin(axis=1)
        columns = [component_entries(space, i)[cells, nearest] for i in self.components]
        rows = mine * width + np.arange(width)[:, None]
        shape = len(points) * width, len(self.function.x.array)
        return sparse.csr_array((np.ones(rows.size), (rows.ravel(), np.ravel(columns))), shape)
