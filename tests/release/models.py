"""Small models, as a user would write them. They share a few forms, to compile quickly."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshing
from scipy import stats
from ufl import dx, grad, inner

import dolfinx_cvs as cvs


def inputs():
    return [stats.norm(0.2, 0.4), cvs.gamma(2.0, 0.5), stats.uniform(1, 2)]


def growth(x):
    return np.exp(x[:, 0]) * x[:, 1] + 0.1 * x[:, 2]


def function(f=growth):
    return cvs.FunctionModel(f, inputs(), cost=1.0)


def function_controls():
    """Return a control that is sampled and one with known moments."""
    return [
        cvs.FunctionModel(lambda x: (1.2 + x[:, 0]) * x[:, 1], inputs(), cost=0.01),
        cvs.FunctionModel(lambda x: x[:, 0], inputs(), cost=0.001, known=(0.2, 0.16, 0, 0.0768)),
    ]


def failing():
    return function(lambda x: np.where(x[:, 2] > 2.8, np.nan, growth(x)))


def function_level(level):
    def response(x):
        return growth(x) + 4.0**-level * x[:, 1] * x[:, 2] / 3

    return cvs.FunctionModel(response, inputs(), cost=4.0**level)


class Subclass(cvs.Model):
    def __init__(self):
        super().__init__(2, name="subclass", cost=1.0)
        self.rate = None

    def prepare(self):
        self.rate = 0.3

    def evaluate(self, theta):
        self.prepare()
        return np.column_stack([np.exp(self.rate * theta[:, 0]), 3 + theta.prod(axis=1)])


class Duck:
    dimension = 2
    cost = 1.0

    def __call__(self, theta):
        return self.evaluate(theta)

    def evaluate(self, theta):
        return 2 + np.sin(theta[:, 0]) + theta[:, 1] ** 2


def unit_mesh(axes=2, cells=4, comm=MPI.COMM_SELF):
    create = (meshing.create_unit_interval, meshing.create_unit_square, meshing.create_unit_cube)
    return create[axes - 1](comm, *[cells] * axes)


def smooth_field():
    return cvs.RandomField(cvs.lognormal(1.0, 0.3), cvs.SquaredExponential(0.9))


def heat_pieces(mesh, law=None, degree=1):
    """Return the arguments of a ``LinearModel`` of heat conduction with one cold side."""
    space = fem.functionspace(mesh, ("Lagrange", degree))
    k, source = fem.Function(fem.functionspace(mesh, ("DG", 0))), fem.Constant(mesh, 1.0)
    k.x.array[:] = 1.5
    u, v, uh = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    cold = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    return {
        "a": k * inner(grad(u), grad(v)) * dx,
        "L": source * v * dx,
        "u": uh,
        "bcs": [fem.dirichletbc(0.0, cold, space)],
        "output": uh * dx,
        "parameters": {k: law or smooth_field(), source: stats.norm(1.0, 0.1)},
        "cost": float(space.dofmap.index_map.size_global),
    }


def heat(mesh=None, law=None, output=None, degree=1):
    pieces = heat_pieces(mesh or unit_mesh(), law, degree)
    if output:
        pieces["output"] = output(pieces["u"])
    return cvs.LinearModel(**pieces)


def discontinuous(degree):
    return lambda u: cvs.FieldValue(u, fem.functionspace(u.function_space.mesh, ("DG", degree)))


def regions():
    """Return overlapping regions that leave some cells out."""
    return [
        cvs.Region(smooth_field(), lambda x: x[1] < 0.51),
        cvs.Region(cvs.gamma(2.0, 0.4), lambda x: x[0] > 0.74),
    ]


def heat_levels():
    return cvs.Hierarchy(lambda cells: heat(unit_mesh(cells=cells)), [2, 4, 8, 16])


def nonlinear_pieces():
    """Return the arguments of a ``NonlinearModel`` that remembers its largest value."""
    mesh = unit_mesh(1, 3)
    space = fem.functionspace(mesh, ("DG", 0))
    u, peak, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    load, factors = fem.Constant(mesh, 0.0), fem.Constant(mesh, [1.0, 1.0, 1.0])
    return {
        "F": (u + factors[0] * u**3 - factors[1] * load - factors[2] * peak) * v * dx,
        "u": u,
        "output": u * dx,
        "parameters": {factors: [cvs.lognormal(0.5, 0.1), stats.norm(2, 0.2), 0.5]},
        "load_steps": (load, [1.0, 3.0, -1.0]),
        "history": {peak: ufl.max_value(peak, u)},
        "cost": 1.0,
    }


def with_history(**changes):
    return cvs.NonlinearModel(**nonlinear_pieces() | changes)


def without_history():
    pieces = nonlinear_pieces()
    pieces.pop("load_steps")[0].value = 1.0
    return cvs.NonlinearModel(**pieces | {"history": None})
