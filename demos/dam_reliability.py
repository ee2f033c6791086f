"""The reliability of a dam, down to one in ten million.

    mpirun -n 2 python demos/dam_reliability.py

One model answers four questions: how much water passes on average, which flow to design for, how
likely a given flow is to be exceeded, and which soil property is worth measuring better.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import dolfinx_cvs as cvs

# ## The equation
#
# The dam stands on gravel over sand. Each layer has a horizontal and a vertical permeability, and
# all four are log-normal, with a scatter of 16 to 20%. The head $h$ follows
#
# $$\partial_x (k_x \, \partial_x h) + \partial_y (k_y \, \partial_y h) = 0 .$$
#
# The dam fails its purpose if the flow $Q$ under it exceeds a limit $q$. Design codes state the
# probability of that as a reliability index $\beta$:
#
# $$p_f = P(Q > q) = \Phi(-\beta) .$$
#
# The model is a `LinearModel` like that of the sheet pile, and comes with the package.

dam = cvs.problems.dam(3)

# ## Moments
#
# The flow is nearly Gaussian, which is where the fourth-moment method does best.

moments = cvs.estimate(dam, moments=4, n=300, m=100_000, seed=1)
print(moments)

# ## Design values
#
# These are the flows that are exceeded one time in twenty, and once in ten million.

design = cvs.quantiles(dam, [0.95, 1 - 1e-7], seed=1)
print(design)

# ## The failure curve
#
# Its error bars cover all but the mesh. The design point is the likeliest way to the largest flow.

curve = cvs.failure_probability(dam, np.linspace(*design.value, 9), rtol=0.02, seed=1)
print(curve)

# ## Which input to measure better
#
# The first-order index of an input $X_i$ is the share of the variance that knowing it would remove:
#
# $$S_i = \frac{\operatorname{Var} \operatorname{E}(Q \mid X_i)}{\operatorname{Var} Q} .$$

indices = cvs.sobol_indices(dam, seed=1)
print(indices)

# ## A picture
#
# The curve from four moments costs no further solve, but only the sampled one has an error bar
# that covers the shape of the tail. A warning says where four moments are an extrapolation.

if MPI.COMM_WORLD.rank == 0:
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    thresholds = np.linspace(*design.value, 60)
    left.semilogy(
        thresholds, cvs.failure_probability(moments, thresholds).value, label="four moments"
    )
    cvs.plots.failure_curve(curve, ax=left).set(xlabel="flow (m³/s/m)")
    left.legend()
    cvs.plots.sensitivity(indices, right)
    figure.savefig("dam_reliability.png", dpi=130)
    print("Saved dam_reliability.png")
