"""Bending of a steel strip that is heated from below and cooled from above, in block form.

The conductivity, the film coefficient and the thermal expansion are uncertain. The blocks differ
in size by ten orders of magnitude, and the matrix is not symmetric.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 20
comm = MPI.COMM_WORLD
length, depth, E, nu = 0.4, 0.1, 200e9, 0.3
domain = mesh.create_rectangle(comm, [[0, 0], [length, depth]], [4 * cells, cells])
Q = fem.functionspace(domain, ("Lagrange", 1))
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
kappa, film, alpha = (fem.Constant(domain, value) for value in (50.0, 500.0, 1.2e-5))

bottom = fem.locate_dofs_geometrical(Q, lambda x: np.isclose(x[1], 0))
root = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
bcs = [fem.dirichletbc(100.0, bottom, Q), fem.dirichletbc(np.zeros(2), root, V)]
top = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], depth))
ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, top, 1))


def sigma(u):
    strain = ufl.sym(ufl.grad(u))
    return E / (1 + nu) * (strain + nu / (1 - nu) * ufl.tr(strain) * ufl.Identity(2))


T, q, Th = ufl.TrialFunction(Q), ufl.TestFunction(Q), fem.Function(Q)
u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
a = [
    [kappa * ufl.dot(ufl.grad(T), ufl.grad(q)) * ufl.dx + film * T * q * ds(1), None],
    [-E * alpha / (1 - nu) * T * ufl.div(v) * ufl.dx, ufl.inner(sigma(u), ufl.grad(v)) * ufl.dx],
]
L = [fem.Constant(domain, 0.0) * q * ufl.dx, ufl.dot(fem.Constant(domain, (0.0, 0.0)), v) * ufl.dx]
rise = uh[1] / length * ds(1)

options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(
    a, L, u=[Th, uh], bcs=bcs, petsc_options=options, petsc_options_prefix="strip_"
)
rise_form = fem.form(rise)


def solve():
    problem.solve()
    return comm.allreduce(fem.assemble_scalar(rise_form))


nominal = solve()
if comm.rank == 0:
    print("Without uncertainty:", nominal)

# ---- Added for the uncertainty ----
import dolfinx_cvs as cvs

laws = {kappa: cvs.lognormal(50, 5), film: cvs.lognormal(500, 200)}
laws[alpha] = cvs.lognormal(1.2e-5, 1e-6)
model = cvs.LinearModel(a, L, u=[Th, uh], bcs=bcs, output=rise, parameters=laws)
result = cvs.estimate(model, n=300, seed=1)
print(result)
