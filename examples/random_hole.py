"""Heat flow from a round hole to the sides of a square, of which a quarter is meshed.

The hole's radius is uncertain. The form is pulled back to the mesh of one radius, so the shape is
a coefficient like any other.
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
meshed_radius, radius = 0.4, fem.Constant(domain, 0.4)

hole = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
sides = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1))
bcs = [fem.dirichletbc(1.0, hole, V), fem.dirichletbc(0.0, sides, V)]


def ray(x):
    return np.array([np.cos(np.pi / 2 * x[1]), np.sin(np.pi / 2 * x[1])])


# Bend the unit square round the hole, after noting how its nodes move with the radius.
motion = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,))), name="motion")
motion.interpolate(lambda x: (1 - x[0]) * ray(x))
x = domain.geometry.x.T
x[:2] = ray(x) * ((1 - x[0]) * meshed_radius + x[0] / ray(x).max(axis=0))
F = ufl.Identity(2) + (radius - meshed_radius) * ufl.grad(motion)


def conduction(u, v):
    grad_u, grad_v = ufl.dot(ufl.grad(u), ufl.inv(F)), ufl.dot(ufl.grad(v), ufl.inv(F))
    return ufl.dot(grad_u, grad_v) * ufl.det(F) * ufl.dx


u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
a = conduction(u, v)
L = fem.Constant(domain, 0.0) * v * ufl.dx
flow = 4 * conduction(uh, uh)

options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, u=uh, bcs=bcs, petsc_options=options, petsc_options_prefix="hole_")
flow_form = fem.form(flow)


def solve():
    problem.solve()
    return comm.allreduce(fem.assemble_scalar(flow_form))


nominal = solve()
if comm.rank == 0:
    print("Without uncertainty:", nominal)

# ---- Added for the uncertainty ----
from scipy import stats

import dolfinx_cvs as cvs

laws = {radius: stats.uniform(0.25, 0.3)}
model = cvs.LinearModel(a, L, u=uh, bcs=bcs, output=flow, parameters=laws)
result = cvs.estimate(model, n=256, sampler="auto", seed=1)
print(result)
