"""The peak stress at a hole, in a material of uneven stiffness.

    mpirun -n 2 python demos/plate_with_hole.py

A handbook gives one stress concentration factor for a hole in a plate. If the stiffness varies from
place to place, that factor has a distribution, and its upper tail decides the design.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshing

import dolfinx_cvs as cvs

# ## The equation
#
# The plate is in plane stress, and is pulled by $\sigma_0$ at its ends. With the strain
# $\varepsilon$, Young's modulus $E$ and Poisson's ratio $\nu$,
#
# $$\nabla \cdot \sigma = 0, \qquad \sigma = \frac{E}{1 + \nu}
# \left( \varepsilon + \frac{\nu}{1 - \nu} \operatorname{tr} \varepsilon \, I \right) .$$
#
# We want the largest von Mises stress anywhere, as a multiple of the load:
#
# $$K = \frac{1}{\sigma_0} \max_x \sqrt{\sigma_{xx}^2 - \sigma_{xx} \sigma_{yy} + \sigma_{yy}^2
# + 3 \sigma_{xy}^2} .$$

# ## An ordinary DOLFINx script
#
# We model a quarter of the plate, so the material is taken to be symmetric too. The mesh is a
# square's, bent around the hole and graded towards it.

mesh = meshing.create_unit_square(MPI.COMM_SELF, 14, 20)
outwards, angle = mesh.geometry.x[:, 0] ** 2, mesh.geometry.x[:, 1] * np.pi / 2
direction = np.column_stack([np.cos(angle), np.sin(angle)])
radius = 0.1 * (1 - outwards) + 0.5 * outwards / direction.max(axis=1)
mesh.geometry.x[:, :2] = radius[:, None] * direction

V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
E, nu, load = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="modulus"), 0.3, 1e6


def side(axis, place):
    return meshing.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[axis], place))


def stress(u):
    strain = ufl.sym(ufl.grad(u))
    return E / (1 + nu) * (strain + nu / (1 - nu) * ufl.tr(strain) * ufl.Identity(2))


bcs = [
    fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(i), 1, side(i, 0)), V.sub(i))
    for i in range(2)
]
ds = ufl.Measure("ds", mesh, subdomain_data=meshing.meshtags(mesh, 1, side(0, 0.5), 1))
u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
a, L = ufl.inner(stress(u), ufl.grad(v)) * ufl.dx, load * v[0] * ds(1)
s = stress(uh) / load
von_mises = ufl.sqrt(s[0, 0] ** 2 - s[0, 0] * s[1, 1] + s[1, 1] ** 2 + 3 * s[0, 1] ** 2)

# ## Uncertainty
#
# `Maximum` searches the whole mesh in every sample, since the peak may move. A peak feels the
# finest scales of a field, so the field is kept whole.

kernel = cvs.SquaredExponential(0.25)
field = cvs.RandomField(cvs.lognormal(mean=30e9, std=6e9), kernel, variance_fraction=1)
model = cvs.LinearModel(a, L, bcs=bcs, u=uh, output=cvs.Maximum(von_mises), parameters={E: field})
print(cvs.estimate(model, seed=1))

# A design code would ask for the factor that is exceeded one time in twenty, or in a thousand.

design = cvs.quantiles(model, [0.05, 0.5, 0.95, 0.999], seed=1)
print(design)

# ## A picture
#
# On the left is the stress in one possible plate. On the right is the distribution of its peak, on
# a scale that opens up both tails.

if MPI.COMM_WORLD.rank == 0:
    model.solve(np.random.default_rng(1).standard_normal(model.dimension))
    corners = fem.functionspace(mesh, ("DG", 1))
    shown = fem.Function(corners)
    shown.interpolate(fem.Expression(von_mises, corners.element.interpolation_points))
    x, y, _ = corners.tabulate_dof_coordinates().T
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    bands = left.tricontourf(x, y, corners.dofmap.list, shown.x.array, 12)
    figure.colorbar(bands, label="von Mises stress over the load")
    left.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
    cvs.plots.distribution(design, right).set(xlabel="stress concentration factor")
    figure.savefig("plate_with_hole.png", dpi=130)
    print("Saved plate_with_hole.png")
