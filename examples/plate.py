"""Centre deflection of a simply supported Kirchhoff plate, by the interior penalty method.

The thickness and the pressure are uncertain, and the output is a ``PointValue``.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 32
comm = MPI.COMM_WORLD
side, E, nu = 4.0, 30e9, 0.3
domain = mesh.create_rectangle(
    comm, [[0, 0], [side, side]], [cells, cells], ghost_mode=mesh.GhostMode.shared_facet
)
V = fem.functionspace(domain, ("Lagrange", 2))
thickness, pressure = fem.Constant(domain, 0.15), fem.Constant(domain, 1e4)
D = E * thickness**3 / (12 * (1 - nu**2))

domain.topology.create_connectivity(1, 2)
edges = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(0.0, edges, V)]
centre = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[:2], side / 2).all(axis=0))

w, v, wh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
n, penalty = ufl.FacetNormal(domain), 8 * cells / side
bend_w, bend_v = ufl.div(ufl.grad(w)), ufl.div(ufl.grad(v))
kink_w, kink_v = ufl.jump(ufl.grad(w), n), ufl.jump(ufl.grad(v), n)
a = D * bend_w * bend_v * ufl.dx
a += D * (penalty * kink_w * kink_v - ufl.avg(bend_w) * kink_v - kink_w * ufl.avg(bend_v)) * ufl.dS
L = pressure * v * ufl.dx

options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, u=wh, bcs=bcs, petsc_options=options, petsc_options_prefix="plate_")


def solve():
    problem.solve()
    return float(np.concatenate(comm.allgather(wh.x.array[centre]))[0])


nominal = solve()
if comm.rank == 0:
    print("Without uncertainty:", nominal)

# ---- Added for the uncertainty ----
import dolfinx_cvs as cvs

laws = {thickness: cvs.lognormal(0.15, 0.01), pressure: cvs.lognormal(1e4, 2e3)}
deflection = cvs.PointValue(wh, (side / 2, side / 2))
model = cvs.LinearModel(a, L, u=wh, bcs=bcs, output=deflection, parameters=laws)
result = cvs.estimate(model, n=300, seed=1)
print(result)
