"""Intensity behind a lens in a plane wave, by the Helmholtz equation with absorbing sides.

The wave number and the angle of incidence are uncertain. The real and imaginary parts are the two
components of the unknown, so a real PETSc will do.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 40
comm = MPI.COMM_WORLD
domain = mesh.create_unit_square(comm, cells, cells)
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
Q = fem.functionspace(domain, ("DG", 0))
k, angle = fem.Constant(domain, 8.0), fem.Constant(domain, 0.3)
index, receiver = fem.Function(Q, name="refractive index"), fem.Function(Q, name="receiver")
index.interpolate(lambda x: 1 + 0.5 * np.exp(-25 * ((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2)))
receiver.interpolate(lambda x: np.exp(-50 * ((x[0] - 0.8) ** 2 + (x[1] - 0.5) ** 2)))


def times_i(z):
    return ufl.as_vector([-z[1], z[0]])


x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
direction = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])
phase = k * ufl.dot(direction, x)
incident = ufl.as_vector([ufl.cos(phase), ufl.sin(phase)])

u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - (k * index) ** 2 * ufl.dot(u, v)) * ufl.dx
a -= k * ufl.dot(times_i(u), v) * ufl.ds
L = k * (ufl.dot(direction, n) - 1) * ufl.dot(times_i(incident), v) * ufl.ds(degree=4)
intensity = receiver * ufl.dot(uh, uh) * ufl.dx

options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, u=uh, petsc_options=options, petsc_options_prefix="lens_")
intensity_form = fem.form(intensity)


def solve():
    problem.solve()
    return comm.allreduce(fem.assemble_scalar(intensity_form))


nominal = solve()
if comm.rank == 0:
    print("Without uncertainty:", nominal)

# ---- Added for the uncertainty ----
from scipy import stats

import dolfinx_cvs as cvs

laws = {k: stats.norm(8, 0.8), angle: stats.norm(0.3, 0.2)}
model = cvs.LinearModel(a, L, u=uh, output=intensity, parameters=laws)
result = cvs.estimate(model, n=256, sampler="auto", seed=1)
print(result)
