"""Reaction at the support of a clamped beam whose other support settles.

The settlement, a Dirichlet value, and Young's modulus are uncertain. The output is the virtual
work of the stresses, so it holds a parameter as well as the solution.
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
E, nu = fem.Constant(domain, 30e9), 0.2
shift = fem.Constant(domain, (0.0, -1e-3))

left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
right = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], length))
bcs = [fem.dirichletbc(np.zeros(2), left, V), fem.dirichletbc(shift, right, V)]
lift = fem.Function(V, name="virtual lift")
fem.dirichletbc(np.array([0.0, 1.0]), left, V).set(lift.x.array)


def sigma(u):
    strain = ufl.sym(ufl.grad(u))
    return E / (1 + nu) * (strain + nu / (1 - nu) * ufl.tr(strain) * ufl.Identity(2))


u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
a = ufl.inner(sigma(u), ufl.grad(v)) * ufl.dx
L = ufl.dot(fem.Constant(domain, (0.0, 0.0)), v) * ufl.dx
reaction = ufl.inner(sigma(uh), ufl.grad(lift)) * ufl.dx

options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, u=uh, bcs=bcs, petsc_options=options, petsc_options_prefix="beam_")
reaction_form = fem.form(reaction)


def solve():
    problem.solve()
    return comm.allreduce(fem.assemble_scalar(reaction_form))


nominal = solve()
if comm.rank == 0:
    print("Without uncertainty:", nominal)

# ---- Added for the uncertainty ----
from scipy import stats

import dolfinx_cvs as cvs

laws = {E: cvs.lognormal(30e9, 6e9), shift: [None, stats.norm(-1e-3, 3e-4)]}
model = cvs.LinearModel(a, L, u=uh, bcs=bcs, output=reaction, parameters=laws)
result = cvs.estimate(model, n=300, seed=1)
print(result)
