"""Peak von Mises stress in a stretched sheet whose Young's modulus is a random field.

The output is a ``Maximum``. A peak feels the field's finest scales, so the field is kept whole with
``variance_fraction=1``.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 32
comm = MPI.COMM_WORLD
domain = mesh.create_unit_square(comm, cells, cells)
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
Q = fem.functionspace(domain, ("DG", 0))
E, nu = fem.Function(Q, name="Young's modulus"), 0.2
E.x.array[:] = 30e9

left = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
bottom = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 0))
right = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 1))
bcs = [
    fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(i), 1, facets), V.sub(i))
    for i, facets in enumerate([left, bottom])
]
ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, right, 1))


def sigma(u):
    strain = ufl.sym(ufl.grad(u))
    return E / (1 + nu) * (strain + nu / (1 - nu) * ufl.tr(strain) * ufl.Identity(2))


u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
a = ufl.inner(sigma(u), ufl.grad(v)) * ufl.dx
L = 1e6 * v[0] * ds(1)
s = sigma(uh)
von_mises = ufl.sqrt(s[0, 0] ** 2 - s[0, 0] * s[1, 1] + s[1, 1] ** 2 + 3 * s[0, 1] ** 2)

options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, u=uh, bcs=bcs, petsc_options=options, petsc_options_prefix="sheet_")
stress, expression = fem.Function(Q), fem.Expression(von_mises, Q.element.interpolation_points)


def solve():
    problem.solve()
    stress.interpolate(expression)
    return comm.allreduce(stress.x.array.max(), MPI.MAX)


nominal = solve()
if comm.rank == 0:
    print("Without uncertainty:", nominal)

# ---- Added for the uncertainty ----
import dolfinx_cvs as cvs

field = cvs.RandomField(cvs.lognormal(30e9, 6e9), cvs.Exponential(0.3), variance_fraction=1)
model = cvs.LinearModel(a, L, u=uh, bcs=bcs, output=cvs.Maximum(von_mises), parameters={E: field})
result = cvs.estimate(model, n=600, seed=1)
print(result)
