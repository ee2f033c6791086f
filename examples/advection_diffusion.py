"""Exposure downwind of a source of pollutant, by advection-diffusion with SUPG.

The wind's direction and the diffusivity are uncertain. Both enter the stabilisation, so the
operator is far from linear in them.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 48
comm = MPI.COMM_WORLD
domain = mesh.create_unit_square(comm, cells, cells)
V = fem.functionspace(domain, ("Lagrange", 1))
angle, diffusivity = fem.Constant(domain, 0.6), fem.Constant(domain, 0.01)
wind = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])

inflow = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[1], 0))
bcs = [fem.dirichletbc(0.0, inflow, V)]
source, town = fem.Function(V, name="source"), fem.Function(V, name="town")
source.interpolate(lambda x: np.exp(-50 * ((x[0] - 0.25) ** 2 + (x[1] - 0.25) ** 2)))
town.interpolate(lambda x: np.exp(-50 * ((x[0] - 0.8) ** 2 + (x[1] - 0.4) ** 2)))

u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
h = ufl.CellDiameter(domain)
tau = 1 / ufl.sqrt((2 / h) ** 2 + (12 * diffusivity / h**2) ** 2)
upwinded = v + tau * ufl.dot(wind, ufl.grad(v))
dx = ufl.dx(degree=2)
a = (diffusivity * ufl.dot(ufl.grad(u), ufl.grad(v)) + ufl.dot(wind, ufl.grad(u)) * upwinded) * dx
L = source * upwinded * dx
exposure = town * uh * dx

options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, u=uh, bcs=bcs, petsc_options=options, petsc_options_prefix="plume_")
exposure_form = fem.form(exposure)


def solve():
    problem.solve()
    return comm.allreduce(fem.assemble_scalar(exposure_form))


nominal = solve()
if comm.rank == 0:
    print("Without uncertainty:", nominal)

# ---- Added for the uncertainty ----
from scipy import stats

import dolfinx_cvs as cvs

laws = {angle: stats.norm(0.6, 0.12), diffusivity: cvs.lognormal(0.01, 0.004)}
model = cvs.LinearModel(a, L, u=uh, bcs=bcs, output=exposure, parameters=laws)
result = cvs.estimate(model, n=300, seed=1)
print(result)
