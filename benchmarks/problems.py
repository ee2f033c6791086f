"""Problems that are not the papers': rough, three-dimensional and nonlinear."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_cvs as cvs

SIDES = {1.0: lambda x: np.isclose(x[0], 0), 0.0: lambda x: np.isclose(x[0], 1)}


def seepage_model(domain, field, heads, output=None):
    """Return the model of seepage between given heads; the default output is the energy."""
    space = fem.functionspace(domain, ("Lagrange", 1))
    k, head = fem.Function(fem.functionspace(domain, ("DG", 0))), fem.Function(space)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    bcs = [
        fem.dirichletbc(value, fem.locate_dofs_geometrical(space, where), space)
        for value, where in heads.items()
    ]
    return cvs.LinearModel(
        k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        fem.Constant(domain, 0.0) * v * ufl.dx,
        u=head,
        bcs=bcs,
        output=output(head) if output else k * ufl.dot(ufl.grad(head), ufl.grad(head)) * ufl.dx,
        parameters={k: field},
    )


def layered_soil():
    corners, cell = [[0, 0], [40, 10]], mesh.CellType.quadrilateral
    domain = mesh.create_rectangle(MPI.COMM_SELF, corners, [160, 80], cell)
    field = cvs.RandomField(cvs.lognormal(1, 1), cvs.Exponential([10, 1]), variance_fraction=0.95)
    heads = {
        1.0: lambda x: np.isclose(x[1], 10) & (x[0] < 15.01),
        0.0: lambda x: np.isclose(x[1], 10) & (x[0] > 24.99),
    }
    return seepage_model(domain, field, heads)


def block(cells=40):
    domain = mesh.create_unit_cube(MPI.COMM_SELF, *[cells] * 3, mesh.CellType.hexahedron)
    kernel = cvs.SquaredExponential(0.5)
    field = cvs.RandomField(cvs.lognormal(1, 0.5), kernel, variance_fraction=0.95)
    return seepage_model(domain, field, SIDES)


def nonlinear_flow(cells=100):
    """Return a model whose conductivity grows with the head, so that each sample refactorises."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    space = fem.functionspace(domain, ("Lagrange", 1))
    k, head = fem.Function(fem.functionspace(domain, ("DG", 0))), fem.Function(space)
    v, inlet = ufl.TestFunction(space), fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
    kernel = cvs.SquaredExponential(0.5)
    return cvs.NonlinearModel(
        (k * (1 + head**2) * ufl.dot(ufl.grad(head), ufl.grad(v)) - 4 * v) * ufl.dx,
        u=head,
        bcs=[fem.dirichletbc(0.0, inlet, space)],
        output=head * ufl.dx,
        parameters={k: cvs.RandomField(cvs.lognormal(1, 0.5), kernel, variance_fraction=0.95)},
    )


def fine_grained_peak(cells):
    """Return the model of the head's largest slope, in a soil of all but independent cells."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    field = cvs.RandomField(cvs.lognormal(1, 1), cvs.Exponential(1 / cells), variance_fraction=1)
    return seepage_model(domain, field, SIDES, lambda head: cvs.Maximum(head.dx(0)))
