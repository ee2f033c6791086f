"""Lowest frequency of a square membrane, by SLEPc.

The density is a random field. A ``ScriptModel`` calls the script's eigensolver as it stands.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from slepc4py import SLEPc

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 32
comm = MPI.COMM_WORLD
domain = mesh.create_unit_square(comm, cells, cells)
V = fem.functionspace(domain, ("Lagrange", 1))
density = fem.Function(fem.functionspace(domain, ("DG", 0)), name="density")
density.x.array[:] = 1.0

domain.topology.create_connectivity(1, 2)
rim = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(0.0, rim, V)]
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
stiffness = fem.form(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx)
mass = fem.form(density * u * v * ufl.dx)
K, M = petsc.assemble_matrix(stiffness, bcs=bcs), petsc.create_matrix(mass)
K.assemble()

eigensolver = SLEPc.EPS().create(comm)
eigensolver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
eigensolver.getST().setType(SLEPc.ST.Type.SINVERT)
eigensolver.setTarget(0.0)


def solve():
    M.zeroEntries()
    petsc.assemble_matrix(M, mass, bcs=bcs, diag=0.0)  # the rim has no modes of its own
    M.assemble()
    eigensolver.setOperators(K, M)
    eigensolver.solve()
    return float(np.sqrt(eigensolver.getEigenvalue(0).real) / (2 * np.pi))


nominal = solve()
if comm.rank == 0:
    print("Without uncertainty:", nominal)

# ---- Added for the uncertainty ----
import dolfinx_cvs as cvs

field = cvs.RandomField(cvs.lognormal(1, 0.3), cvs.Matern(0.5), variance_fraction=1)
model = cvs.ScriptModel(solve, parameters={density: field})
result = cvs.estimate(model, n=256, sampler="auto", seed=1)
print(result)
