"""Stokes flow in a lid-driven cavity, with Taylor-Hood elements in block form.

The viscosity is a random field. The flow is enclosed, so the pressure is known only up to a
constant: the model takes the script's ``nullspace``.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 20
comm = MPI.COMM_WORLD
domain = mesh.create_unit_square(comm, cells, cells)
V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
Q = fem.functionspace(domain, ("Lagrange", 1))
mu = fem.Function(fem.functionspace(domain, ("DG", 0)), name="viscosity")
mu.x.array[:] = 1.0

lid = fem.Function(V, name="lid velocity")
lid.interpolate(lambda x: (np.sin(np.pi * x[0]) ** 2 * np.isclose(x[1], 1), 0 * x[0]))
domain.topology.create_connectivity(1, 2)
walls = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(lid, walls)]

u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
p, q, ph = ufl.TrialFunction(Q), ufl.TestFunction(Q), fem.Function(Q)
a = [
    [2 * mu * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx, -p * ufl.div(v) * ufl.dx],
    [-ufl.div(u) * q * ufl.dx, None],
]
L = [ufl.dot(fem.Constant(domain, (0.0, 0.0)), v) * ufl.dx, ufl.ZeroBaseForm((q,))]
x = ufl.SpatialCoordinate(domain)
outputs = {
    "angular momentum": (x[1] * uh[0] - x[0] * uh[1]) * ufl.dx,
    "pressure": 2 * x[0] * ph * ufl.dx,
}

options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
options["mat_mumps_icntl_24"] = 1  # the matrix is singular
problem = LinearProblem(
    a, L, u=[uh, ph], bcs=bcs, petsc_options=options, petsc_options_prefix="cavity_"
)
constant = problem.A.createVecRight()
constant.array[V.dofmap.index_map.size_local * V.dofmap.bs :] = 1.0
constant.normalize()
nullspace = PETSc.NullSpace().create(vectors=[constant], comm=comm)
problem.A.setNullSpace(nullspace)
forms = {name: fem.form(output) for name, output in outputs.items()}


def solve():
    problem.solve()
    return {name: comm.allreduce(fem.assemble_scalar(form)) for name, form in forms.items()}


nominal = solve()
if comm.rank == 0:
    print("Without uncertainty:", nominal)

# ---- Added for the uncertainty ----
import dolfinx_cvs as cvs

field = cvs.RandomField(cvs.lognormal(1, 0.3), cvs.Matern(0.5), variance_fraction=1)
model = cvs.LinearModel(
    a, L, u=[uh, ph], bcs=bcs, nullspace=nullspace, output=outputs, parameters={mu: field}
)
result = cvs.estimate(model, n=300, seed=1)
print(result)
