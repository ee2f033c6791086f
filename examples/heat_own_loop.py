"""Heat stored in a slab with a warming wall and a fading source, by the script's own time loop.

The conductivity is a random field. A ``ScriptModel`` calls ``solve`` as it stands, and ``reset``
puts the temperature back before each call.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 32
comm = MPI.COMM_WORLD
domain = mesh.create_unit_square(comm, cells, cells)
V = fem.functionspace(domain, ("Lagrange", 1))
kappa = fem.Function(fem.functionspace(domain, ("DG", 0)), name="conductivity")
kappa.x.array[:] = 1.0
dt, t = 0.02, fem.Constant(domain, 0.0)
times = dt * np.arange(1, 11)

T, T_old, T_wall = fem.Function(V), fem.Function(V), fem.Function(V)
wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
bcs = [fem.dirichletbc(T_wall, wall)]


def warm_wall():
    T_wall.interpolate(lambda x: 5 * t.value * (1 + x[1]))


u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = (u * v + dt * kappa * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
L = (T_old + dt * ufl.exp(-10 * t)) * v * ufl.dx
heat = T * ufl.dx


a_form, L_form, heat_form = fem.form(a), fem.form(L), fem.form(heat)
A, b = petsc.create_matrix(a_form), petsc.create_vector(V)
ksp = PETSc.KSP().create(comm)
ksp.setOperators(A)
ksp.setType("preonly")
ksp.getPC().setType("lu")


def solve():
    A.zeroEntries()
    petsc.assemble_matrix(A, a_form, bcs=bcs)
    A.assemble()
    stored = []
    for time in times:
        t.value = time
        warm_wall()
        with b.localForm() as local:
            local.set(0)
        petsc.assemble_vector(b, L_form)
        petsc.apply_lifting(b, [a_form], [bcs])
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(b, bcs)
        ksp.solve(b, T.x.petsc_vec)
        T.x.scatter_forward()
        T_old.x.array[:] = T.x.array
        stored.append(comm.allreduce(fem.assemble_scalar(heat_form)))
    return {"final": stored[-1], "average": sum(stored) / len(stored)}


nominal = solve()
if comm.rank == 0:
    print("Without uncertainty:", nominal)

# ---- Added for the uncertainty ----
import dolfinx_cvs as cvs

T_old.x.array[:] = 0  # samples start from the state in which the model is made
field = cvs.RandomField(cvs.lognormal(1, 0.5), cvs.Matern(0.5), variance_fraction=1)
model = cvs.ScriptModel(solve, parameters={kappa: field}, reset=[T_old])
result = cvs.estimate(model, n=256, sampler="auto", seed=1)
print(result)
