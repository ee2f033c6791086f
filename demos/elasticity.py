"""An ordinary 3-D elasticity script, with its mesh on COMM_WORLD, made uncertain in six lines.

mpirun -n 2 python demos/elasticity.py
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshing

import dolfinx_cvs as cvs

# ## A concrete cantilever under its own weight

mesh = meshing.create_box(
    MPI.COMM_WORLD, [[0, 0, 0], [2, 0.4, 0.4]], [20, 4, 4], meshing.CellType.hexahedron
)
V = fem.functionspace(mesh, ("Lagrange", 1, (3,)))
E, nu = fem.Function(fem.functionspace(mesh, ("DG", 0))), 0.2
E.x.array[:] = 30e9
density = fem.Constant(mesh, 2500.0)


def stress(u):
    strain = ufl.sym(ufl.grad(u))
    return E / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(3))


u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
a = ufl.inner(stress(u), ufl.grad(v)) * ufl.dx
L = -9.81 * density * v[2] * ufl.dx
wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
bcs = [fem.dirichletbc(np.zeros(3), wall, V)]

# ## The six lines

kernel = cvs.Matern([1.0, 0.5, 0.5], nu=2.5)
stiffness = cvs.RandomField(cvs.lognormal(mean=30e9, std=6e9), kernel, variance_fraction=1)
parameters = {E: stiffness, density: cvs.gamma(mean=2500, std=100)}
tip = cvs.PointValue(uh, (2, 0.2, 0.2), component=2)
model = cvs.LinearModel(a, L, bcs=bcs, u=uh, output=tip, parameters=parameters)
print(cvs.estimate(model, moments=3, rtol=0.02, seed=1))

# ## The whole displacement field, for ParaView

whole = cvs.LinearModel(a, L, bcs=bcs, u=uh, output=uh, parameters=parameters)
cvs.estimate(whole, n=60, m=3000, seed=1).write_fields("elasticity.pvd")
