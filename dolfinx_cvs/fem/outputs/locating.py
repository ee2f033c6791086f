"""Finding the cells that hold points.

Whether a cell holds a point is decided in its reference coordinates, so the answer does not depend
on the mesh's units or position, and is right for curved cells.
"""

from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import geometry

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.meshes import SORTING_DIRECTION, cell_counts, mesh_comm

# Distances from a cell, in units of its size. The second lets a point on the boundary be written
# with a few digits.
ON_CELL, NEAR_CELL = 1e-9, 1e-3
ROUNDING = 16 * np.finfo(float).eps  # of a coordinate, after the arithmetic that made it
NEWTON_STEPS = 25  # a point in a strongly curved cell takes under ten
PAIRS_AT_ONCE = 2**16  # keeps the tables of basis functions to some tens of megabytes


def locate(mesh: Any, points: Array) -> tuple[Array, Array]:
    """Return the points that this rank answers for, and their cells. Collective.

    Of several cells the first of the input mesh is taken, whatever the partition.

    Raises:
        ValueError: If a point is outside the mesh.
    """
    comm, cells = mesh_comm(mesh), _Cells(mesh)
    original, nowhere = _cell_order(mesh), np.inf
    todo, found = np.arange(len(points)), []
    # Nearly all points are found at first, which spares them the many candidates of a wide search.
    for tolerance, bulge in ((ON_CELL, False), (ON_CELL, True), (NEAR_CELL, True)):
        point, cell = cells.holding(points[todo], tolerance, bulge)
        first = np.full(len(todo), nowhere)
        np.minimum.at(first, point, original[cell])
        comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
        mine = original[cell] == first[point]
        found.append((todo[point[mine]], cell[mine]))
        if not len(todo := todo[first == nowhere]):
            point, cell = map(np.concatenate, zip(*found))
            return point, cell
    raise ValueError(
        f"the point {points[todo[0], : mesh.geometry.dim].tolist()} is outside the mesh"
    )


def _cell_order(mesh: Any) -> Array:
    """Return a number for each cell that does not depend on the partition."""
    try:
        return np.asarray(mesh.topology.original_cell_index, dtype=float)
    except RuntimeError:  # a submesh has no input
        midpoints = mesh.geometry.x[mesh.geometry.dofmaps[0]].mean(axis=1)
        return np.asarray(midpoints @ SORTING_DIRECTION)


def reference_coordinates(mesh: Any, points: Array, cells: Array) -> Array:
    """Return where points lie in the reference cell, given the cells that hold them."""
    if not len(cells):
        return np.empty((0, mesh.topology.dim))
    return _Cells(mesh).pull_back(points, cells)[0]


def rounding_in_cells(mesh: Any, cells: Array) -> float:
    """Return the rounding error of coordinates, in units of the shortest edge of some cells."""
    edges = np.array(basix.topology(mesh.basix_cell())[1])
    ends = mesh.geometry.x[mesh.geometry.dofmaps[0][np.unique(cells)]][:, edges]
    shortest = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=-1).min(initial=np.inf)
    return float(ROUNDING * np.abs(ends).max(initial=0.0) / shortest)


class _Cells:
    """The owned cells of a mesh, as maps from the reference cell."""

    def __init__(self, mesh: Any) -> None:
        self._mesh, self._x = mesh, mesh.geometry.x
        self._nodes = mesh.geometry.dofmaps[0][: cell_counts(mesh)[0]]
        self._element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        cell_type = mesh.basix_cell()
        self._vertices = basix.geometry(cell_type)
        self._normals = basix.cell.facet_outward_normals(cell_type)
        self._heights = (self._vertices @ self._normals.T).max(axis=0)
        self._rounding = ROUNDING * np.abs(self._x).max(initial=0.0)

    def holding(self, points: Array, tolerance: float, bulge: bool) -> tuple[Array, Array]:
        """Return all pairs of a point and a cell that is within a tolerance of it."""
        if not len(self._nodes):
            return np.empty(0, dtype=np.intp), np.empty(0, dtype=np.int32)
        size = max(np.ptp(axis[self._nodes], axis=1).max() for axis in self._x.T)
        padding = tolerance * size + self._rounding + (self._bulge() if bulge else 0.0)
        owned = np.arange(len(self._nodes), dtype=np.int32)
        tree = geometry.bb_tree(
            self._mesh, self._mesh.topology.dim, entities=owned, padding=padding
        )
        hits = geometry.compute_collisions_points(tree, points)
        point, cell = np.repeat(np.arange(len(points)), np.diff(hits.offsets)), np.array(hits.array)
        near = np.empty(len(cell), dtype=bool)
        for start in range(0, len(cell), PAIRS_AT_ONCE):
            pairs = slice(start, start + PAIRS_AT_ONCE)
            near[pairs] = self.pull_back(points[point[pairs]], cell[pairs])[1] <= tolerance
        return point[near], cell[near]

    def _bulge(self) -> float:
        """Return a bound on how far a curved cell reaches beyond the box of its nodes."""
        linear = basix.create_element(basix.ElementFamily.P, self._mesh.basix_cell(), 1)
        straight = linear.tabulate(0, self._element.points)[0, :, :, 0]
        offsets = self._x[self._nodes] - straight @ self._x[self._nodes[:, : linear.dim]]
        return float(3 * np.abs(offsets).max())  # interpolation overshoots its nodes by less

    def pull_back(self, points: Array, cells: Array) -> tuple[Array, Array]:
        """Return reference coordinates, and distances from the cells in units of their size."""
        axes, tdim = self._mesh.geometry.dim, self._mesh.topology.dim
        nodes = self._x[self._nodes[cells]]
        target, nodes = points - nodes[:, 0], nodes - nodes[:, :1]
        reference = np.tile(self._vertices.mean(axis=0), (len(cells), 1))
        gap, stretch = np.empty_like(target), np.empty(len(cells))
        active = np.arange(len(cells))
        for _ in range(NEWTON_STEPS):
            table = self._element.tabulate(1, reference[active])[..., 0].transpose(1, 0, 2)
            mapped = table @ nodes[active]
            residual, jacobian = target[active] - mapped[:, 0], mapped[:, 1:, :axes].mT
            inverse = _inverse(jacobian) if axes == tdim else np.linalg.pinv(jacobian)
            step = np.einsum("ptx,px->pt", inverse, residual[:, :axes])
            # Far from its cell a map may fold over, and a point that far is outside anyway.
            moved = np.clip(reference[active] + step, -0.25, 1.25) - reference[active]
            reference[active] += moved
            gap[active] = residual - np.einsum("pt,ptx->px", moved, mapped[:, 1:])
            stretch[active] = np.abs(inverse).max(axis=(1, 2))
            active = active[np.abs(moved).max(axis=1) > ON_CELL / 10]
            if not len(active) or self._element.dim == tdim + 1:  # an affine map needs one step
                break
        else:
            gap[active] = np.inf
        outside = (reference @ self._normals.T - self._heights).max(axis=1)
        size = np.abs(nodes).max(axis=(1, 2))
        distances = np.maximum(outside, np.abs(gap).max(axis=1) / size)
        return reference, distances - self._rounding * stretch


def _inverse(matrices: Array) -> Array:
    """Invert square matrices, and return zero for those that are singular."""
    singular = (np.linalg.det(matrices) == 0)[:, None, None]
    return np.linalg.inv(np.where(singular, np.eye(matrices.shape[1]), matrices)) * ~singular
