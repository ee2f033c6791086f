"""Confined seepage under a sheet pile and under a dam.

The papers' drawings were not available: the dimensions are reconstructed to fit their numbers.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshing
from scipy import stats

import dolfinx_cvs as cvs
from dolfinx_cvs.problems.grids import graded, grid, triangle_mesh

GROUND = 20.0


def sheet_pile_mesh(comm: Any = None, refinement: float = 1.0, width: float = 45.0) -> meshing.Mesh:
    """Return a soil layer 20 m deep, slit by a pile 8.7 m deep at mid-width.

    Args:
        comm: The mesh's communicator.
        refinement: A factor on the number of cells along each axis.
        width: The layer's width.

    Returns:
        A DOLFINx mesh of triangles.

    Examples:
        >>> from mpi4py import MPI
        >>> cvs.problems.sheet_pile_mesh(MPI.COMM_SELF, refinement=0.25).geometry.x.max(axis=0)
        array([45., 20.,  0.])
    """
    tip = GROUND - 8.7
    x = np.linspace(0, width, 2 * max(round(41 * refinement * width / 45), 1) + 1)
    y = np.concatenate(
        [[0], graded(0, tip, 21 * refinement, 1), graded(tip, GROUND, 16 * refinement, 1)]
    )
    points, triangles = grid(x, y)
    # Downstream cells get their own copies of the points on the pile.
    on_pile = np.isclose(points[:, 0], width / 2) & (points[:, 1] > tip + 1e-9)
    downstream = points[triangles, 0].mean(axis=1, keepdims=True) > width / 2
    triangles = triangles + len(points) * (on_pile[triangles] & downstream)
    return triangle_mesh(comm, np.vstack([points, points]), triangles)


def sheet_pile(
    correlation_length: float = 10.0,
    *,
    refinement: float = 1.0,
    degree: int = 2,
    width: float = 45.0,
    comm: Any = None,
) -> cvs.Model:
    """Return the flow under a sheet pile, in m^3/s/m, through soil of log-normal permeability.

    Args:
        correlation_length: Of the permeability, in metres.
        refinement: A factor on the number of cells along each axis.
        degree: The degree of the head.
        width: The soil layer's width.
        comm: The mesh's communicator.

    Returns:
        A :class:`~dolfinx_cvs.LinearModel`.

    Examples:
        >>> cvs.problems.sheet_pile(20.0, refinement=0.25).dimension
        4
    """
    mesh = sheet_pile_mesh(comm, refinement, width)
    k = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="permeability")
    kernel = cvs.SquaredExponential(correlation_length)
    field = cvs.RandomField(
        cvs.lognormal(5e-6, 5e-6), kernel, variance_fraction=0.95
    )  # as published
    return _seepage("sheet pile", k, fem.Constant(mesh, 7.0), width / 2, degree, {k: field})


def dam(case: int = 1, *, refinement: float = 1.0, degree: int = 2, comm: Any = None) -> cvs.Model:
    """Return the flow, in m^3/s/m, under a dam with a cutoff wall on gravel over sand.

    The variables are the sand's and the gravel's horizontal permeability, their vertical ones,
    and the head.

    Args:
        case: In 1 and 2 the permeabilities have a CoV of 120% and 100% and the head is uniform
            from 7 to 10 m. In 3 the CoV is 16% horizontally and 20% vertically, the head 8.5 m.
        refinement: A factor on the number of cells along each axis; 0.4 is the papers' coarse mesh.
        degree: The degree of the head.
        comm: The mesh's communicator.

    Returns:
        A :class:`~dolfinx_cvs.LinearModel`.

    Examples:
        >>> cvs.problems.dam(refinement=0.4).dimension
        5
    """
    covs = {1: (1.2, 1.2), 2: (1.0, 1.0), 3: (0.16, 0.2)}
    if case not in covs:
        raise ValueError(f"case must be 1, 2 or 3, not {case!r}")
    mesh = _dam_mesh(comm, refinement)
    cellwise = fem.functionspace(mesh, ("DG", 0))
    kx, ky = fem.Function(cellwise, name="horizontal"), fem.Function(cellwise, name="vertical")
    layers = (lambda x: x[1] < 15 + 1e-9, lambda x: x[1] > 15 - 1e-9)
    parameters: dict[Any, Any] = {
        k: [
            cvs.Region(cvs.lognormal(mean, cov * mean), cells) for mean, cells in zip(means, layers)
        ]
        for k, means, cov in zip((kx, ky), ((5e-7, 5e-6), (2e-7, 2e-6)), covs[case])
    }
    head = fem.Constant(mesh, 8.5)
    head.name = "head"
    if case != 3:
        parameters[head] = stats.uniform(7, 3)
    return _seepage("dam", ufl.as_matrix([[kx, 0], [0, ky]]), head, 10.0, degree, parameters)


def _dam_mesh(comm: Any, refinement: float) -> meshing.Mesh:
    """Grade the cells towards the two corners of the wall's foot."""
    # The start and end of each stretch, its cells, and how strongly they crowd at the start.
    along = [
        (0, -80, 14, 4),
        (0, 0.375, 2, 2),
        (0.75, 0.375, 2, 2),
        (0.75, 20, 13, 3),
        (20, 100, 8, 2.5),
    ]
    upward = [(15, 0, 13, 3.5), (15, 18.5, 7, 3), (18.5, GROUND, 2, 1)]
    x, y = (
        np.unique(
            np.concatenate([[a, *graded(a, b, n * refinement, p)] for a, b, n, p in axis]).round(12)
        )
        for axis in (along, upward)
    )
    points, triangles = grid(x, y)
    across, height = points[triangles].mean(axis=1).T
    concrete = (across > 0) & (
        ((across < 20) & (height > 18.5)) | ((across < 0.75) & (height > 15))
    )
    return triangle_mesh(comm, points, triangles[~concrete])


def _seepage(
    name: str, permeability: Any, head: fem.Constant, divide: float, degree: int, parameters: Any
) -> cvs.Model:
    """Hold the ground at ``head`` upstream of ``divide`` and at zero downstream."""
    mesh = next(iter(parameters)).function_space.mesh
    space = fem.functionspace(mesh, ("Lagrange", degree))
    ground = meshing.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[1], GROUND))
    upstream = meshing.compute_midpoints(mesh, 1, ground)[:, 0] < divide
    bcs = [
        fem.dirichletbc(value, fem.locate_dofs_topological(space, 1, facets), space)
        for value, facets in ((head, ground[upstream]), (0.0, ground[~upstream]))
    ]

    def dissipation(u: Any, v: Any) -> Any:
        return ufl.inner(permeability * ufl.grad(u), ufl.grad(v))

    h, v = fem.Function(space, name="head"), ufl.TestFunction(space)
    return cvs.LinearModel(
        dissipation(ufl.TrialFunction(space), v) * ufl.dx,
        fem.Constant(mesh, 0.0) * v * ufl.dx,
        bcs=bcs,
        u=h,
        output=dissipation(h, h) / head * ufl.dx,
        parameters=parameters,
        name=name,
    )
