"""Small models and checks that several test files share."""

from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshing
from dolfinx.fem.petsc import LinearProblem, create_vector
from petsc4py import PETSc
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


def unexplained(control, model):
    """Return the share of each output's spread that a control misses."""
    theta = normals(60, model)
    truth = model(theta)
    return np.std(control(theta) - truth, axis=0) / np.std(truth, axis=0)


def cooling(comm=MPI.COMM_SELF, cells=10, steps=5, mesh=None):
    """A rod with cold ends. Backward Euler shrinks its sine of temperature by a known factor.

    Returns the arguments of a model, its coefficients, and the exact discrete temperatures at the
    middle after each step, as a function of the conductivity.
    """
    mesh = mesh or meshing.create_unit_interval(comm, cells)
    space, dt = fem.functionspace(mesh, ("Lagrange", 1)), 0.02
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    uh, old = fem.Function(space, name="u"), fem.Function(space, name="old")
    old.interpolate(lambda x: np.sin(np.pi * x[0]))
    k, t, source = (fem.Constant(mesh, value) for value in (1.0, 0.0, 0.0))
    ends = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    pieces = SimpleNamespace(
        a=(u * v + dt * k * u.dx(0) * v.dx(0)) * dx,
        L=(old + dt * source) * v * dx,
        u=uh,
        bcs=[fem.dirichletbc(0.0, ends, space)],
        output=cvs.PointValue(uh, [0.5]),
        parameters={k: cvs.lognormal(1.0, 0.3)},
        load_steps=(t, dt * np.arange(1, steps + 1)),
        history={old: uh},
    )
    cosine = np.cos(np.pi / cells)
    rate = 6 * cells**2 * (1 - cosine) / (2 + cosine)

    def exact(conductivity):
        return (1 + dt * rate * np.reshape(conductivity, (-1, 1))) ** -np.arange(1.0, steps + 1)

    return pieces, SimpleNamespace(k=k, t=t, old=old, source=source, ends=ends, dt=dt), exact


def cooling_script(comm=MPI.COMM_SELF, cells=10, mesh=None):
    """The same rod as a user's own loop: its function, its coefficients and the exact answer."""
    pieces, parts, exact = cooling(comm, cells, mesh=mesh)
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    problem = LinearProblem(
        pieces.a,
        pieces.L,
        u=pieces.u,
        bcs=pieces.bcs,
        petsc_options=options,
        petsc_options_prefix="rod_",
    )
    parts.u = pieces.u

    def simulate():
        for _ in pieces.load_steps[1]:
            parts.old.x.array[:] = problem.solve().x.array
        return pieces.u.function_space.mesh.comm.allreduce(pieces.u.x.array.max(), MPI.MAX)

    return simulate, parts, lambda conductivity: exact(conductivity)[:, -1]


def cavity(comm=MPI.COMM_SELF, cells=4):
    """Enclosed Stokes flow as blocks, whose pressure is defined up to a constant."""
    mesh = meshing.create_unit_square(comm, cells, cells)
    V, Q = (fem.functionspace(mesh, e) for e in (("Lagrange", 2, (2,)), ("Lagrange", 1)))
    u, p, v, q = (kind(s) for kind in (ufl.TrialFunction, ufl.TestFunction) for s in (V, Q))
    uh, ph, x = fem.Function(V), fem.Function(Q), ufl.SpatialCoordinate(mesh)
    viscosity, lid = fem.Function(fem.functionspace(mesh, ("DG", 0))), fem.Function(V)
    lid.interpolate(lambda x: np.array([np.isclose(x[1], 1) * x[0] * (1 - x[0]), 0 * x[0]]))
    mesh.topology.create_connectivity(1, 2)
    walls = fem.locate_dofs_topological(V, 1, meshing.exterior_facet_indices(mesh.topology))
    constant = create_vector([V, Q], kind="mpi")
    constant.array[:] = np.arange(constant.local_size) >= 2 * V.dofmap.index_map.size_local
    constant.normalize()
    return SimpleNamespace(
        a=[
            [viscosity * inner(grad(u), grad(v)) * dx, -p * ufl.div(v) * dx],
            [-q * ufl.div(u) * dx, None],
        ],
        L=[x[1] * v[0] * dx, ufl.ZeroBaseForm((q,))],
        u=[uh, ph],
        bcs=[fem.dirichletbc(lid, walls)],
        output=[cvs.PointValue(uh, (0.5, 0.7), 0), (x[0] - 0.5) * ph * dx],
        parameters={
            viscosity: cvs.RandomField(cvs.lognormal(1, 0.3), cvs.Matern(0.8, 2.5), terms=3)
        },
        nullspace=PETSc.NullSpace().create(vectors=[constant], comm=comm),
    )


def insulated(comm=MPI.COMM_SELF, cells=8):
    """Diffusion with no Dirichlet condition, and a source whose integral is zero."""
    mesh = meshing.create_unit_square(comm, cells, cells)
    space, x = fem.functionspace(mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(mesh)
    k = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="k")
    u, v, uh = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    return SimpleNamespace(
        a=k * inner(grad(u), grad(v)) * dx,
        L=(x[0] - 0.5) * v * dx,
        u=uh,
        output=[cvs.PointValue(uh, (0.9, 0.3)), uh**2 * dx],
        parameters={k: cvs.RandomField(cvs.lognormal(1, 0.3), cvs.Matern(0.8, 2.5), terms=3)},
        nullspace=PETSc.NullSpace().create(constant=True, comm=comm),
    )


def tagged(mesh, dim, *markers):
    """Tag the entities that each marker finds with 1, 2, ..."""
    found = [meshing.locate_entities(mesh, dim, marker) for marker in markers]
    values = np.repeat(np.arange(1, len(found) + 1, dtype=np.int32), list(map(len, found)))
    order = np.argsort(np.concatenate(found))
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    return meshing.meshtags(mesh, dim, np.concatenate(found)[order], values[order])


def robin_wall(comm=MPI.COMM_SELF, element=("Lagrange", 1), cells=8, **truncation):
    """A square that is held hot on the left, and loses heat through a film on the right."""
    mesh = meshing.create_unit_square(comm, cells, cells)
    space = fem.functionspace(mesh, ("Lagrange", 1))
    sides = tagged(mesh, 1, lambda x: np.isclose(x[0], 0), lambda x: np.isclose(x[0], 1))
    ds = ufl.Measure("ds", domain=mesh, subdomain_data=sides)
    film = fem.Function(fem.functionspace(mesh, element), name="film")
    u, v, uh = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    field = cvs.RandomField(cvs.lognormal(2, 0.6), cvs.SquaredExponential(0.5), **truncation)
    return SimpleNamespace(
        a=inner(grad(u), grad(v)) * dx + film * u * v * ds(2),
        L=fem.Constant(mesh, 0.0) * v * dx,
        u=uh,
        bcs=[fem.dirichletbc(1.0, fem.locate_dofs_topological(space, 1, sides.find(1)), space)],
        output=film * uh * ds(2),
        parameters={film: cvs.Region(field, sides, 2)},
    )


def correlated_soil(comm=MPI.COMM_SELF):
    """Diffusion with cross-correlated fields of conductivity and source, and two scalars."""
    pieces = diffusion(comm)
    k, source, inflow, *_ = pieces.parameters
    supply = fem.Function(k.function_space, name="supply")
    pieces.L += supply * pieces.L.arguments()[0] * dx
    fields = [
        cvs.RandomField(law, cvs.SquaredExponential(0.9), terms=2)
        for law in (cvs.lognormal(1, 0.3), cvs.gamma(2, 0.5))
    ]
    pieces.parameters = {
        (k, supply): cvs.Correlated(fields, -0.5),
        (source, inflow): cvs.Correlated([cvs.gamma(1, 0.2), stats.uniform(1, 0.5)], 0.6),
    }
    return pieces
