"""Darcy flow through a square, with Raviart-Thomas fluxes and cellwise pressures in block form.

The permeability is a random field, which the form divides by.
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
V, Q = fem.functionspace(domain, ("RT", 1)), fem.functionspace(domain, ("DG", 0))
k = fem.Function(Q, name="permeability")
k.x.array[:] = 1.0

sealed = mesh.locate_entities_boundary(
    domain, 1, lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 1)
)
bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, sealed))]
inlet = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, inlet, 1))

u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
p, q, ph = ufl.TrialFunction(Q), ufl.TestFunction(Q), fem.Function(Q)
n = ufl.FacetNormal(domain)
a = [[ufl.dot(u, v) / k * ufl.dx, -p * ufl.div(v) * ufl.dx], [-ufl.div(u) * q * ufl.dx, None]]
L = [-ufl.dot(v, n) * ds(1), fem.Constant(domain, 0.0) * q * ufl.dx]
flow = -ufl.dot(uh, n) * ds(1)

options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(
    a, L, u=[uh, ph], bcs=bcs, petsc_options=options, petsc_options_prefix="darcy_"
)
flow_form = fem.form(flow)


def solve():
    problem.solve()
    return comm.allreduce(fem.assemble_scalar(flow_form))


nominal = solve()
if comm.rank == 0:
    print("Without uncertainty:", nominal)

# ---- Added for the uncertainty ----
import dolfinx_cvs as cvs

field = cvs.RandomField(cvs.lognormal(1, 0.5), cvs.Matern(0.5), variance_fraction=1)
model = cvs.LinearModel(a, L, u=[uh, ph], bcs=bcs, output=flow, parameters={k: field})
result = cvs.estimate(model, n=300, seed=1)
print(result)
