"""Heat lost through a wall whose film coefficient varies along it.

The coefficient is a random field on the wall alone: a ``Region`` of facet tags.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 64
comm = MPI.COMM_WORLD
domain = mesh.create_unit_square(comm, cells, cells)
V = fem.functionspace(domain, ("Lagrange", 1))
film = fem.Function(V, name="film coefficient")
film.x.array[:] = 2.0

WALL = 1
hot = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
bcs = [fem.dirichletbc(1.0, hot, V)]
facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 1))
tags = mesh.meshtags(domain, 1, facets, WALL)
ds = ufl.Measure("ds", domain, subdomain_data=tags)

u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
ambient = fem.Constant(domain, 0.2)
a = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx + film * u * v * ds(WALL)
L = film * ambient * v * ds(WALL)
loss = film * (uh - ambient) * ds(WALL)

options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, u=uh, bcs=bcs, petsc_options=options, petsc_options_prefix="wall_")
loss_form = fem.form(loss)


def solve():
    problem.solve()
    return comm.allreduce(fem.assemble_scalar(loss_form))


nominal = solve()
if comm.rank == 0:
    print("Without uncertainty:", nominal)

# ---- Added for the uncertainty ----
import dolfinx_cvs as cvs

field = cvs.RandomField(cvs.lognormal(2, 1), cvs.Exponential(0.3), variance_fraction=1)
wall = cvs.Region(field, tags, WALL)
model = cvs.LinearModel(a, L, u=uh, bcs=bcs, output=loss, parameters={film: [wall]})
result = cvs.estimate(model, n=300, seed=1)
print(result)
