"""A concrete beam in a fire: a time loop.

    mpirun -n 2 python demos/beam_in_fire.py

Reinforcing steel has lost about half of its strength at 550 °C. How hot does the bar in the corner
of a beam get, if the concrete's conductivity and the flames' transfer of heat are uncertain?
"""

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
# Heat flows through the section $\Omega$, and enters by its sides and its bottom $\Gamma$ from gas
# whose temperature follows the standard fire curve, with $t$ in minutes:
#
# $$\rho c \, \partial_t T = \nabla \cdot (k \nabla T), \qquad
# k \, \partial_n T = \alpha \, (T_g - T) \text{ on } \Gamma, \qquad
# T_g = 20 + 345 \log_{10} (8 t + 1) .$$
#
# The properties do not depend on the temperature here, and $\alpha$ stands for radiation too.

# ## One step, as in any DOLFINx script
#
# The section is 0.3 m by 0.5 m. These forms are one step of backward Euler, from `T_old` to `T`.

mesh = meshing.create_rectangle(MPI.COMM_SELF, [[0, 0], [0.3, 0.5]], [24, 40])
V = fem.functionspace(mesh, ("Lagrange", 1))
k = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="conductivity")
alpha, minutes = fem.Constant(mesh, 80.0), fem.Constant(mesh, 0.0)
capacity, step = 2.3e6, 3.0  # J/(m³ K), and minutes

in_fire = meshing.locate_entities_boundary(mesh, 1, lambda x: x[1] < 0.499)
ds = ufl.Measure("ds", mesh, subdomain_data=meshing.meshtags(mesh, 1, in_fire, 1))(1)
gas = 20 + 345 * ufl.ln(8 * minutes + 1) / np.log(10)

u, v, T, T_old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V), fem.Function(V)
T_old.x.array[:] = 20.0
storage = capacity / (60 * step)
a = (storage * u * v + k * inner(grad(u), grad(v))) * dx + alpha * u * v * ds
L = storage * T_old * v * dx + alpha * gas * v * ds

# ## The loop and the uncertainty
#
# In the place of a `for` loop, `load_steps` names the times and `history` says what each step hands
# to the next. With `every_step`, the response is the bar's temperature at all thirty times.

times, bar = step * np.arange(1, 31), (0.05, 0.05)
field = cvs.RandomField(cvs.lognormal(1.3, 0.25), cvs.Matern(0.3, nu=2.5), variance_fraction=1)
parameters = {k: field, alpha: cvs.lognormal(80, 20)}
loop = {"load_steps": (minutes, times), "history": {T_old: T}}
outputs = cvs.PointValue(T, bar)
model = cvs.LinearModel(a, L, u=T, output=outputs, parameters=parameters, every_step=True, **loop)
heating = cvs.estimate(model, n=120, seed=1)
print(heating)

# ## A picture
#
# On the left is one possible beam after 90 minutes. On the right is the bar's mean temperature,
# with one standard deviation on either side.

if MPI.COMM_WORLD.rank == 0:
    model.solve(np.random.default_rng(1).standard_normal(model.dimension))
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(10, 4), width_ratios=(2, 3), layout="constrained"
    )
    x, y, _ = V.tabulate_dof_coordinates().T
    bands = left.tricontourf(x, y, V.dofmap.list, T.x.array, 10, cmap="inferno")
    figure.colorbar(bands, label="temperature (°C)")
    left.plot(*bar, "o", color="white", markeredgecolor="black")
    left.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
    cvs.plots.band(heating, times, right).axhline(550, color="0.4", linestyle="--")
    right.set(xlabel="time (min)", ylabel="temperature of the bar (°C)")
    figure.savefig("beam_in_fire.png", dpi=130)
    print("Saved beam_in_fire.png")
