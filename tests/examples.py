"""Small models and checks that several test files share."""

from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshing
from dolfinx.fem.petsc import LinearProblem
from scipy import stats
from ufl import dx, grad, inner

import dolfinx_cvs as cvs


def normals(count, model, seed=0):
    return np.random.default_rng(seed).standard_normal((count, model.dimension))


def diffusion(comm=MPI.COMM_SELF, cells=8, element=("DG", 0), mesh=None):
    """Convection and diffusion with a parameter in the operator, load, boundary and output."""
    mesh = mesh or meshing.create_unit_square(comm, cells, cells)
    space = fem.functionspace(mesh, ("Lagrange", 1))
    k = fem.Function(fem.functionspace(mesh, element), name="k")
    source, inflow, weight, wind = (
        fem.Constant(mesh, value) for value in (1.0, 1.0, 1.0, [1.0, 0.5])
    )
    u, v, uh = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    left = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    return SimpleNamespace(
        a=(k * inner(grad(u), grad(v)) + inner(wind, grad(u)) * v) * dx,
        L=source**2 * v * dx,
        u=uh,
        bcs=[fem.dirichletbc(inflow, left, space)],
        output=weight * k * uh**2 * dx,
        parameters={
            k: cvs.RandomField(cvs.lognormal(1.0, 0.3), cvs.SquaredExponential(0.8), terms=3),
            source: cvs.gamma(1.0, 0.2),
            inflow: stats.uniform(1, 0.5),
            weight: cvs.lognormal(1.0, 0.1),
            wind: [stats.norm(1.0, 0.2), 0.5],
        },
    )


def stokes(comm=MPI.COMM_SELF):
    """A saddle-point problem: flow through a channel with an uncertain viscosity."""
    mesh = meshing.create_unit_square(comm, 5, 5)
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    space = fem.functionspace(
        mesh, basix.ufl.mixed_element([velocity, basix.ufl.element("Lagrange", "triangle", 1)])
    )
    viscosity, uh = fem.Function(fem.functionspace(mesh, ("DG", 0))), fem.Function(space)
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    part = space.sub(0).collapse()[0]
    walls = fem.locate_dofs_geometrical(
        (space.sub(0), part), lambda x: np.isclose(x[1] * (1 - x[1]), 0)
    )
    return SimpleNamespace(
        a=(viscosity * inner(grad(u), grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * dx,
        L=v[0] * dx,
        u=uh,
        bcs=[fem.dirichletbc(fem.Function(part), walls, space.sub(0))],
        output=cvs.PointValue(uh.sub(0), (0.5, 0.5), component=0),
        parameters={
            viscosity: cvs.RandomField(cvs.lognormal(1, 0.3), cvs.Matern(0.8, 2.5), terms=4)
        },
    )


def model_of(pieces, **changes):
    return cvs.LinearModel(**(vars(pieces) | changes))


def plain_solve(pieces):
    """Solve for the present coefficients as a user would, with nothing of ours."""
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    problem = LinearProblem(
        pieces.a, pieces.L, bcs=pieces.bcs, petsc_options=options, petsc_options_prefix="plain_"
    )
    return problem.solve().x.array.copy()


def finite_differences(model, step=2e-3):
    """Return the gradient and Hessian at zero, with the outputs first."""
    e = step * np.eye(model.dimension)
    gradient = (model(e) - model(-e)) / (2 * step)
    hessian = [model(e + x) - model(e - x) - model(x - e) + model(-e - x) for x in e]
    return gradient.T, np.transpose(hessian) / (4 * step**2)


def bar(cells=50, comm=MPI.COMM_SELF, length=1.0):
    """A bar that is held at one end and pulled at the other, which moves by the integral of 1/k."""
    mesh = meshing.create_interval(comm, cells, [0, length])
    space = fem.functionspace(mesh, ("Lagrange", 1))
    k = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="k")
    u, v, uh = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    left = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    force = fem.Constant(mesh, 1.0)
    pieces = SimpleNamespace(
        a=k * u.dx(0) * v.dx(0) * dx,
        L=force * v * ufl.ds,
        u=uh,
        bcs=[fem.dirichletbc(0.0, left, space)],
        output=cvs.PointValue(uh, [length]),
        parameters={k: cvs.lognormal(1.0, 0.5)},
    )
    return pieces, k, force
