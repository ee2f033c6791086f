"""Triangle meshes of rectangular grids, made with NumPy."""

from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as meshing

from dolfinx_cvs._typing import Array


def grid(x: Array, y: Array) -> tuple[Array, Array]:
    """Return the points of a grid, and its rectangles' triangles."""
    points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
    corner = np.arange(len(points)).reshape(len(x), len(y))[:-1, :-1].reshape(-1, 1)
    offsets = np.array([0, len(y), len(y) + 1, 0, 1, len(y) + 1])
    return points, (corner + offsets).reshape(-1, 3)


def graded(start: float, stop: float, cells: float, power: float) -> Array:
    """Return coordinates after ``start`` and up to ``stop``, closest together at ``start``."""
    return start + (stop - start) * np.linspace(0, 1, max(round(cells), 1) + 1)[1:] ** power


def triangle_mesh(comm: Any, points: Array, triangles: Array) -> meshing.Mesh:
    """Return the mesh of some triangles, which every rank passes whole."""
    comm = MPI.COMM_SELF if comm is None else comm
    used, cells = np.unique(triangles, return_inverse=True)
    share = slice(None if comm.rank == 0 else 0)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return meshing.create_mesh(comm, cells.reshape(-1, 3)[share], domain, points[used][share])
