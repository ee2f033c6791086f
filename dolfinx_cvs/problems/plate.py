"""A plate on a Winkler foundation, from Acevedo's thesis, section 5.3."""

from typing import Any

from mpi4py import MPI

import basix.ufl
import ufl
from dolfinx import fem
from dolfinx import mesh as meshing

import dolfinx_cvs as cvs

SIDE, THICKNESS, YOUNG, POISSON, PRESSURE = 5.0, 0.2, 2e10, 0.3, 1e4


def winkler_plate(
    correlation_length: float = 2.0, *, cells: int = 30, comm: Any = None
) -> cvs.Model:
    """Return the centre deflection, in metres, of a square plate on a log-normal foundation.

    A simply supported Kirchhoff plate with straight edges splits exactly into two Poisson
    problems, for the deflection and for the curvature, which both vanish on the edges.

    Args:
        correlation_length: Of the foundation modulus, in metres.
        cells: The number of cells along each side.
        comm: The mesh's communicator.

    Returns:
        A :class:`~dolfinx_cvs.LinearModel`.

    Examples:
        >>> cvs.problems.winkler_plate(5.0, cells=8).dimension
        5
    """
    mesh = meshing.create_rectangle(
        MPI.COMM_SELF if comm is None else comm,
        [[0, 0], [SIDE, SIDE]],
        [cells, cells],
        meshing.CellType.quadrilateral,
    )
    quadratic = basix.ufl.element("Lagrange", mesh.basix_cell(), 2)
    space = fem.functionspace(mesh, basix.ufl.mixed_element([quadratic, quadratic]))
    modulus = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="foundation modulus")
    rigidity = YOUNG * THICKNESS**3 / (12 * (1 - POISSON**2))

    (w, curvature), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    a = (
        ufl.inner(ufl.grad(w), ufl.grad(v)) - curvature * v
        + ufl.inner(ufl.grad(curvature), ufl.grad(q)) + modulus / rigidity * w * q
    ) * ufl.dx  # fmt: skip
    mesh.topology.create_connectivity(1, 2)
    edges = meshing.exterior_facet_indices(mesh.topology)
    parts = space.sub(0), space.sub(1)
    solution = fem.Function(space)
    field = cvs.RandomField(
        cvs.lognormal(1e7, 3e6), cvs.SquaredExponential(correlation_length), variance_fraction=0.99
    )
    return cvs.LinearModel(
        a,
        PRESSURE / rigidity * q * ufl.dx,
        bcs=[fem.dirichletbc(0.0, fem.locate_dofs_topological(s, 1, edges), s) for s in parts],
        u=solution,
        output=cvs.PointValue(solution.sub(0), (SIDE / 2, SIDE / 2)),
        parameters={modulus: field},
        name="Winkler plate",
    )
