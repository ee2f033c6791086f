"""Print the estimated and the true mean amplitude of a damped wave, in a complex PETSc build."""

import json

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy import stats

import dolfinx_cvs as cvs

line = mesh.create_unit_interval(MPI.COMM_WORLD, 20)
V = fem.functionspace(line, ("Lagrange", 3))
k, damping = fem.Constant(line, 3 + 0j), fem.Function(fem.functionspace(line, ("DG", 0)))
u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
wavenumber = k + 1j * damping
a = (ufl.inner(u.dx(0), v.dx(0)) - wavenumber**2 * ufl.inner(u, v)) * ufl.dx
a -= 1j * wavenumber * ufl.inner(u, v) * ufl.ds
source = fem.dirichletbc(1 + 0j, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
problem = LinearProblem(
    a,
    ufl.inner(fem.Constant(line, 0j), v) * ufl.dx,
    u=uh,
    bcs=[source],
    petsc_options={"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    petsc_options_prefix="wave_",
)
energy = fem.form(ufl.inner(uh, uh) * ufl.dx)


def simulate():
    problem.solve()
    return {"energy": line.comm.allreduce(fem.assemble_scalar(energy)), "damping": damping}


law = cvs.lognormal(0.5, 0.2)
model = cvs.ScriptModel(simulate, parameters={k: stats.norm(3, 0.3), damping: law})
field = cvs.RandomField(law, cvs.Exponential(0.3), variance_fraction=1)
rough = cvs.ScriptModel(simulate, parameters={damping: field})
energies = cvs.estimate(model["energy"], n=300, seed=1).mean
dampings = cvs.estimate(rough, n=100, seed=1)["damping"]
mean = dampings.function("mean").x.array.real.mean()
if line.comm.rank == 0:
    truth = law.expect(lambda d: -np.expm1(-2 * d) / (2 * d))
    print(json.dumps([energies.value, energies.std_error, truth, mean]))
