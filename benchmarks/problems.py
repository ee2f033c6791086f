"""Problems that are not the papers': a rough field, and a three-dimensional one."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_cvs as cvs


def energy_model(domain, field, heads):
    """Return the model of the energy of seepage between given heads."""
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
        output=k * ufl.dot(ufl.grad(head), ufl.grad(head)) * ufl.dx,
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
    return energy_model(domain, field, heads)


def block(cells=40):
    domain = mesh.create_unit_cube(MPI.COMM_SELF, *[cells] * 3, mesh.CellType.hexahedron)
    kernel = cvs.SquaredExponential(0.5)
    field = cvs.RandomField(cvs.lognormal(1, 0.5), kernel, variance_fraction=0.95)
    return energy_model(
        domain, field, {1.0: lambda x: np.isclose(x[0], 0), 0.0: lambda x: np.isclose(x[0], 1)}
    )
