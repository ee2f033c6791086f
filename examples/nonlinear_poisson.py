"""Mean temperature of a heated square whose conductivity grows with the temperature.

The conductivity when cold is a random field, in a ``NonlinearModel``.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 32
comm = MPI.COMM_WORLD
domain = mesh.create_unit_square(comm, cells, cells)
V = fem.functionspace(domain, ("Lagrange", 1))
kappa = fem.Function(fem.functionspace(domain, ("DG", 0)), name="conductivity")
kappa.x.array[:] = 1.0

sides = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
bcs = [fem.dirichletbc(0.0, sides, V)]
u, v = fem.Function(V), ufl.TestFunction(V)
F = (kappa * (1 + u**2) * ufl.dot(ufl.grad(u), ufl.grad(v)) - 8 * v) * ufl.dx
temperature = u * ufl.dx

options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
options |= {"snes_rtol": 1e-10, "snes_error_if_not_converged": True}
problem = NonlinearProblem(F, u, bcs=bcs, petsc_options=options, petsc_options_prefix="poisson_")
temperature_form = fem.form(temperature)


def solve():
    problem.solve()
    return comm.allreduce(fem.assemble_scalar(temperature_form))


nominal = solve()
if comm.rank == 0:
    print("Without uncertainty:", nominal)

# ---- Added for the uncertainty ----
import dolfinx_cvs as cvs

field = cvs.RandomField(cvs.lognormal(1, 0.5), cvs.Matern(0.5), variance_fraction=1)
model = cvs.NonlinearModel(F, u=u, bcs=bcs, output=temperature, parameters={kappa: field})
result = cvs.estimate(model, n=300, seed=1)
print(result)
