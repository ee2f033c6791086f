"""Seepage under a dam on two layers: three moments, and a failure curve.

mpirun -n 2 python demos/dam.py
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import dolfinx_cvs as cvs

comm = MPI.COMM_WORLD

# ## Strongly varying permeabilities
#
# The papers control the flow with a coarse mesh. A reduced model is both closer and cheaper.

coarse, fine = cvs.Hierarchy(
    lambda refinement: cvs.problems.dam(1, refinement=refinement), [0.4, 1]
)
coarse.name = "coarse mesh"
print(cvs.estimate(fine, [coarse], budget=1000, moments=3, seed=1))
print(cvs.estimate(fine, [cvs.controls.reduced(fine, basis="both")], rtol=0.05, moments=3, seed=1))

# ## Mildly varying permeabilities
#
# Here four moments describe the flow well, far into its tail. The check is a count of failures
# among millions of samples of the reduced model.

dam = cvs.problems.dam(3)
result = cvs.estimate(dam, moments=4, n=300, m=300_000, seed=1)
print(result)
failure = cvs.failure_probability(result, 4.2e-6)

reduced = cvs.controls.reduced(dam)
thresholds = np.linspace(3.0e-6, 4.4e-6, 15)
generator, batches, size = np.random.default_rng(comm.rank), 40 // comm.size + 1, 100_000
flows = (reduced(generator.standard_normal((size, dam.dimension))) for _ in range(batches))
counts = comm.allreduce(sum((flow[:, None] > thresholds).sum(axis=0) for flow in flows))
total = batches * size * comm.size

if comm.rank == 0:
    print(f"P(flow > 4.2e-6) = {failure}, reliability index {failure.reliability_index}")
    print(f"Counted: {counts[12]} of {total:,}, or {counts[12] / total:.2e}")
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    cvs.plots.density(result, left).set(xlabel="flow (m³/s/m)")
    cvs.plots.failure_curve(result, thresholds, right).set(xlabel="flow (m³/s/m)")
    right.errorbar(
        thresholds, counts / total, 2 * np.sqrt(counts) / total, fmt="k.", label="counted"
    )
    right.legend()
    figure.savefig("dam.png", dpi=130)
    print("Saved dam.png")
