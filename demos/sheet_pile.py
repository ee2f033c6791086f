"""Seepage under a sheet pile, in soil of uncertain permeability.

    mpirun -n 2 python demos/sheet_pile.py [SOLVES OF MONTE CARLO]

This repeats table 1 of Acevedo et al., "Control variates with splitting for aggregating results
of Monte Carlo simulation and perturbation analysis", and adds what dolfinx_cvs does by default.
"""

import sys

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshing
from ufl import dx, grad, inner

import dolfinx_cvs as cvs

# ## The equation
#
# Water stands 7 m higher on one side of a wall of sheet piles than on the other, and seeps under
# it. The head $h$ in the soil $\Omega$ follows Darcy's law, and we want the flow $Q$ per metre:
#
# $$\nabla \cdot (k \nabla h) = 0, \qquad Q = \frac{1}{H} \int_\Omega k \, |\nabla h|^2 \, dx .$$
#
# The head is $H = 7$ m on the ground upstream and zero downstream, and no water crosses the other
# boundaries. The permeability $k$ varies from place to place, and only its statistics are known.

# ## An ordinary DOLFINx script
#
# The soil is 45 m by 20 m, with a slit for the pile. With the mesh on `COMM_SELF`, every rank
# solves its own samples; on `COMM_WORLD` they would solve each sample together.

mesh = cvs.problems.sheet_pile_mesh(MPI.COMM_SELF)
V = fem.functionspace(mesh, ("Lagrange", 2))
k = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="permeability")
head = fem.Constant(mesh, 7.0)

ground = meshing.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[1], 20))
upstream = meshing.compute_midpoints(mesh, 1, ground)[:, 0] < 22.5
bcs = [
    fem.dirichletbc(head, fem.locate_dofs_topological(V, 1, ground[upstream]), V),
    fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, ground[~upstream]), V),
]
u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
a = k * inner(grad(u), grad(v)) * dx
L = fem.Constant(mesh, 0.0) * v * dx

# ## Uncertainty
#
# The permeability is a log-normal field, truncated as in the paper; `variance_fraction=1` would
# give the whole field. Written as the dissipated power over the head, the flow converges much
# faster than a gradient on the boundary would.

law, kernel = cvs.lognormal(mean=5e-6, std=5e-6), cvs.SquaredExponential(10.0)
field = cvs.RandomField(law, kernel, variance_fraction=0.95)
flow = k * inner(grad(uh), grad(uh)) / head * dx
model = cvs.LinearModel(a, L, bcs=bcs, u=uh, output=flow, parameters={k: field}, name="sheet pile")

# That is all it takes. Cheap models are derived from the forms and combined with a few solves.

default = cvs.estimate(model, n=60, seed=1)
print(default)

# ## The paper's comparison
#
# Perturbation alone is cheap, but biased and without an error bar. As a control it keeps the
# estimate unbiased. Costs are in solves, and include building the controls.

solves = int(sys.argv[1]) if sys.argv[1:] else 3000
reference = cvs.estimate(model, [], n=solves, seed=2, progress=True)
solve_seconds = reference.timings["sampling"] / reference.n
rows = [
    ("Monte Carlo", reference, 0.0),
    ("Monte Carlo", cvs.estimate(model, [], n=60, seed=1), 0.0),
]
for build in (cvs.controls.linear, cvs.controls.intervening):
    start = MPI.Wtime()
    control = build(model)
    setup = (MPI.Wtime() - start) / solve_seconds
    rows.append((control.name, control, setup))
    rows.append((f"CV+S, {control.name}", cvs.estimate(model, [control], n=60, seed=1), setup))
rows.append(("CV+S, default", default, 0.0))


# The gain is how many times more Monte Carlo would cost for the same error of the mean.
if MPI.COMM_WORLD.rank == 0:
    print("\n" + " " * 26 + "n   cost        mean   error   variance   error   gain")
    for name, outcome, setup in rows:
        if isinstance(outcome, cvs.Result):
            cost, mean, variance = outcome.equivalent_solves + setup, outcome.mean, outcome.variance
            gain = reference.variance.value / (mean.std_error**2 * cost)
            print(
                f"{name:22}{outcome.n:5}{cost:7.0f}{mean.value:12.3e}{mean.relative_error:8.2%}"
                f"{variance.value:11.2e}{variance.relative_error:8.1%}{gain:7.0f}"
            )
        else:
            print(f"{name:22}{1:5}{setup:7.0f}{outcome.known[0]:12.3e}{outcome.known[1]:19.2e}")

# ## A picture
#
# One realisation with its flow net: lines of equal head, and the streamlines that cross them.
# Beside it, each cheap model's flow is set against the true one, for the same draws.

if MPI.COMM_WORLD.rank == 0:
    model.solve(np.random.default_rng(3).standard_normal(model.dimension))
    vertices = fem.functionspace(mesh, ("Lagrange", 1))
    x, y, _ = vertices.tabulate_dof_coordinates().T
    triangles = vertices.dofmap.list
    nodal_head = fem.Function(vertices)
    nodal_head.interpolate(uh)

    # The stream function is 0 on the pile and 1 on the rock, and sees the reciprocal permeability.
    walls = meshing.locate_entities_boundary(mesh, 1, lambda x: np.full(x.shape[1], True))
    walls = fem.locate_dofs_topological(vertices, 1, np.setdiff1d(walls, ground))
    on_rock = fem.Function(vertices)
    on_rock.interpolate(lambda x: 1.0 * ~(np.isclose(x[0], 22.5) & (x[1] > 1)))
    p, q = ufl.TrialFunction(vertices), ufl.TestFunction(vertices)
    stream = fem.petsc.LinearProblem(
        inner(grad(p), grad(q)) / k * dx,
        fem.Constant(mesh, 0.0) * q * dx,
        bcs=[fem.dirichletbc(on_rock, walls)],
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        petsc_options_prefix="stream_",
    ).solve()

    figure, (left, right) = plt.subplots(
        1, 2, figsize=(12, 4), width_ratios=(2, 1), layout="constrained"
    )
    colours = left.tripcolor(x, y, triangles, k.x.array, cmap="YlOrBr", norm="log")
    figure.colorbar(colours, label="permeability (m/s)", shrink=0.8)
    left.tricontour(
        x, y, triangles, nodal_head.x.array, np.arange(0.5, 7, 0.5), colors="k", linewidths=0.6
    )
    left.tricontour(x, y, triangles, stream.x.array, np.arange(1, 8) / 8, colors="tab:blue")
    left.plot([22.5, 22.5], [11.3, 20], "k", linewidth=4)
    left.set(aspect="equal", xlabel="x (m)", ylabel="y (m)", title="A realisation and its flow net")
    right.plot(*list(rows[3][1].paired_samples.values())[::-1], ".", color="0.6", label="linear")
    cvs.plots.fidelity(default, right).set(title="Flow (m³/s/m)")
    figure.savefig("sheet_pile.png", dpi=130)
    print("\nSaved sheet_pile.png")
