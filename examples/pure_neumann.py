"""Potential in an insulated, orthotropic square with a source and a sink that balance.

The two conductivities are uncertain. No value is prescribed, so the constants are the
``nullspace``, and the solution is the one orthogonal to them.
"""

import sys

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 64
comm = MPI.COMM_WORLD
domain = mesh.create_unit_square(comm, cells, cells)
V = fem.functionspace(domain, ("Lagrange", 1))
kx, ky = fem.Constant(domain, 1.0), fem.Constant(domain, 0.5)

u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
x = ufl.SpatialCoordinate(domain)
source = 4 * x[0] * x[1]
a = (kx * u.dx(0) * v.dx(0) + ky * u.dx(1) * v.dx(1)) * ufl.dx
L = (source - 1) * v * ufl.dx
potential = source * uh * ufl.dx

options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
options["mat_mumps_icntl_24"] = 1  # the matrix is singular
problem = LinearProblem(a, L, u=uh, petsc_options=options, petsc_options_prefix="neumann_")
nullspace = PETSc.NullSpace().create(constant=True, comm=comm)
problem.A.setNullSpace(nullspace)
potential_form = fem.form(potential)


def solve():
    problem.solve()
    return comm.allreduce(fem.assemble_scalar(potential_form))


nominal = solve()
if comm.rank == 0:
    print("Without uncertainty:", nominal)

# ---- Added for the uncertainty ----
import dolfinx_cvs as cvs

laws = {kx: cvs.lognormal(1, 0.3), ky: cvs.lognormal(0.5, 0.2)}
model = cvs.LinearModel(a, L, u=uh, nullspace=nullspace, output=potential, parameters=laws)
result = cvs.estimate(model, n=300, seed=1)
print(result)
