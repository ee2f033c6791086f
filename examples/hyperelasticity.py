"""Large deflection of a neo-Hookean cantilever under an end load that is applied in steps.

The shear modulus and the load are uncertain. A ``NonlinearModel`` takes the same ``load_steps``.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 8
comm = MPI.COMM_WORLD
length = 4.0
domain = mesh.create_rectangle(comm, [[0, 0], [length, 1]], [4 * cells, cells])
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
mu, lmbda = fem.Constant(domain, 1.0), 2.0
load, factor = fem.Constant(domain, 0.015), fem.Constant(domain, 0.0)
ramp = [1 / 3, 2 / 3, 1.0]

root = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
bcs = [fem.dirichletbc(np.zeros(2), root, V)]
tip = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], length))
ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, tip, 1))

u, v = fem.Function(V), ufl.TestFunction(V)
F = ufl.variable(ufl.Identity(2) + ufl.grad(u))
log_J = ufl.ln(ufl.det(F))
energy = mu / 2 * (ufl.inner(F, F) - 2) - mu * log_J + lmbda / 2 * log_J**2
R = ufl.inner(ufl.diff(energy, F), ufl.grad(v)) * ufl.dx(degree=1) + factor * load * v[1] * ds(1)
sag = -u[1] * ds(1)

options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
options |= {"snes_rtol": 1e-10, "snes_error_if_not_converged": True}
options["snes_linesearch_type"] = "none"
problem = NonlinearProblem(R, u, bcs=bcs, petsc_options=options, petsc_options_prefix="rubber_")
sag_form = fem.form(sag)


def solve():
    u.x.array[:] = 0
    for value in ramp:
        factor.value = value
        problem.solve()
    return comm.allreduce(fem.assemble_scalar(sag_form))


nominal = solve()
if comm.rank == 0:
    print("Without uncertainty:", nominal)

# ---- Added for the uncertainty ----
import dolfinx_cvs as cvs

u.x.array[:] = 0  # samples start from the state in which the model is made
laws = {mu: cvs.lognormal(1, 0.15), load: cvs.lognormal(0.015, 0.003)}
model = cvs.NonlinearModel(
    R, u=u, bcs=bcs, load_steps=(factor, ramp), petsc_options=options, output=sag, parameters=laws
)
result = cvs.estimate(model, n=150, seed=1)
print(result)
