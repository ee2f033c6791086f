"""Your own solver, on a laptop or on a cluster.

    mpirun -n 2 python demos/own_code.py

An eigenproblem is not a form that we could solve for you, and it need not be. A `ScriptModel` calls
your function as it stands, and a store lets the run survive the time limit of a batch job.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshing
from dolfinx.fem import petsc
from slepc4py import SLEPc

import dolfinx_cvs as cvs

# ## The equation
#
# A square membrane of 1 m is held at its rim under the tension $S$, and has the mass $m$ per area.
# Its lowest frequency $f$ and the shape $w$ of that mode solve
#
# $$-S \, \Delta w = (2 \pi f)^2 \, m \, w, \qquad w = 0 \text{ on the rim.}$$
#
# If $m$ is the same everywhere, then $f = \sqrt{S / 2m}$, which is 50 Hz for the mean values below.

# ## Your code
#
# Nothing here knows about uncertainty. The one rule is that whatever depends on an uncertain
# coefficient is assembled inside the function.

mesh = meshing.create_unit_square(MPI.COMM_SELF, 24, 24)
V = fem.functionspace(mesh, ("Lagrange", 1))
mass = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="mass")
tension, shape = fem.Constant(mesh, 5000.0), fem.Function(V)

mesh.topology.create_connectivity(1, 2)
rim = fem.locate_dofs_topological(V, 1, meshing.exterior_facet_indices(mesh.topology))
bcs = [fem.dirichletbc(0.0, rim, V)]
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
forms = fem.form([tension * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, mass * u * v * ufl.dx])
K, M = map(petsc.create_matrix, forms)

solver = SLEPc.EPS().create(mesh.comm)
solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
solver.getST().setType(SLEPc.ST.Type.SINVERT)
solver.setTarget(0.0)


def lowest_frequency():
    for matrix, form, diagonal in zip((K, M), forms, (1.0, 0.0)):  # the rim has no modes
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, form, bcs=bcs, diag=diagonal)
        matrix.assemble()
    solver.setOperators(K, M)
    solver.solve()
    return np.sqrt(solver.getEigenpair(0, shape.x.petsc_vec).real) / (2 * np.pi)


# ## The model
#
# Before each call, the model writes a draw into `mass` and `tension`.


def model():
    field = cvs.RandomField(cvs.lognormal(1.0, 0.3), cvs.Matern(0.4, nu=2.5), variance_fraction=1)
    parameters = {mass: field, tension: cvs.lognormal(5000, 250)}
    return cvs.ScriptModel(lowest_frequency, parameters=parameters)


# ## On a cluster
#
# Since the model is made by a function, the command line can run it. The batch script saves every
# solve as it ends, requeues the job at its time limit, and goes on where it stopped:
#
# ```sh
# sbatch --ntasks=64 docker/job.slurm demos/own_code.py:model --moments 3 --rtol 0.01
# dolfinx-cvs report run-JOBID
# ```
#
# ## On a laptop
#
# The same happens here. Stop the script with Ctrl-C and start it again: it repeats no solve that
# it has finished. The picture shows one possible membrane with its mode, and the distribution of
# the frequency.

if __name__ == "__main__":
    membrane = model()
    result = cvs.estimate(membrane, moments=4, n=512, sampler="auto", seed=1, store="membrane-run")
    print(result)

    if MPI.COMM_WORLD.rank == 0 and result.converged:
        membrane(np.random.default_rng(2).standard_normal((1, membrane.dimension)))
        figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
        x, y, _ = V.tabulate_dof_coordinates().T
        colours = left.tripcolor(x, y, V.dofmap.list, mass.x.array, cmap="Blues")
        figure.colorbar(colours, label="mass (kg/m²)")
        left.tricontour(x, y, V.dofmap.list, np.abs(shape.x.array), colors="k", linewidths=0.6)
        left.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
        cvs.plots.density(result, right).set(xlabel="lowest frequency (Hz)", ylim=(0, 0.085))
        figure.savefig("own_code.png", dpi=130)
        print("Saved own_code.png")
