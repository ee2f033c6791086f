"""Tip deflection of a concrete cantilever in plane strain.

Young's modulus and Poisson's ratio are ``Correlated``, each with its own marginal.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 24
comm = MPI.COMM_WORLD
length, depth = 2.0, 0.5
domain = mesh.create_rectangle(comm, [[0, 0], [length, depth]], [4 * cells, cells])
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
E, nu = fem.Constant(domain, 30e9), fem.Constant(domain, 0.2)
traction = fem.Constant(domain, (0.0, -1e6))

root = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
bcs = [fem.dirichletbc(np.zeros(2), root, V)]
tip = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], length))
ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, tip, 1))


def sigma(u):
    strain = ufl.sym(ufl.grad(u))
    return E / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(2))


u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
a = ufl.inner(sigma(u), ufl.grad(v)) * ufl.dx
L = ufl.dot(traction, v) * ds(1)
deflection = -uh[1] / depth * ds(1)

options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, u=uh, bcs=bcs, petsc_options=options, petsc_options_prefix="beam_")
deflection_form = fem.form(deflection)


def solve():
    problem.solve()
    return comm.allreduce(fem.assemble_scalar(deflection_form))


nominal = solve()
if comm.rank == 0:
    print("Without uncertainty:", nominal)

# ---- Added for the uncertainty ----
from scipy import stats

import dolfinx_cvs as cvs

pair = cvs.Correlated([cvs.lognormal(30e9, 6e9), stats.uniform(0.1, 0.2)], -0.6)
model = cvs.LinearModel(a, L, u=uh, bcs=bcs, output=deflection, parameters={(E, nu): pair})
result = cvs.estimate(model, n=300, seed=1)
print(result)
