"""Mean temperature of a heated square with an insulating core.

Each of the two materials has one uncertain conductivity: a ``Region`` for each cell tag.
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

SHELL, CORE = 1, 2
everywhere = mesh.locate_entities(domain, 2, lambda x: np.full(x.shape[1], True))
centres = mesh.compute_midpoints(domain, 2, everywhere)[:, :2]
materials = np.where(np.abs(centres - 0.5).max(axis=1) < 0.25, CORE, SHELL)
tags = mesh.meshtags(domain, 2, everywhere, materials.astype(np.int32))
kappa = fem.Function(fem.functionspace(domain, ("DG", 0)), name="conductivity")
kappa.x.array[tags.find(SHELL)] = 1.0
kappa.x.array[tags.find(CORE)] = 0.1

sides = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
bcs = [fem.dirichletbc(0.0, sides, V)]
u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
a = kappa * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = v * ufl.dx
temperature = uh * ufl.dx

options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, u=uh, bcs=bcs, petsc_options=options, petsc_options_prefix="core_")
temperature_form = fem.form(temperature)


def solve():
    problem.solve()
    return comm.allreduce(fem.assemble_scalar(temperature_form))


nominal = solve()
if comm.rank == 0:
    print("Without uncertainty:", nominal)

# ---- Added for the uncertainty ----
import dolfinx_cvs as cvs

shell = cvs.Region(cvs.lognormal(1, 0.3), tags, SHELL)
core = cvs.Region(cvs.lognormal(0.1, 0.04), tags, CORE)
model = cvs.LinearModel(a, L, u=uh, bcs=bcs, output=temperature, parameters={kappa: [shell, core]})
result = cvs.estimate(model, n=300, seed=1)
print(result)
