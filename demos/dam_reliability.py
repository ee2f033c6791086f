"""A dam's flow: from its moments to a failure curve down to 1e-7, and to the inputs that matter.

mpirun -n 2 python demos/dam_reliability.py
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import dolfinx_cvs as cvs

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

indices = cvs.sobol_indices(dam, seed=1)
print(indices)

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
