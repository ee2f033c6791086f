"""How multilevel sampling works on the elastic beam: its levels, and its cost against the error.

mpirun -n 2 python demos/multilevel.py [RMSE ...]
"""

import sys

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import dolfinx_cvs as cvs

tolerances = np.array(sys.argv[1:] or [4e-4, 2e-4, 1e-4, 5e-5], dtype=float)
figure, (means, variances, costs) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")

for refinement, colour in (("h", "C0"), ("p", "C1")):
    levels = cvs.problems.beam_levels("elastic", refinement=refinement)
    for sampler, style in (("mc", "o-"), ("lattice", "s--")):
        results = [
            cvs.multilevel(levels, rmse=rmse, sampler=sampler, seed=1) for rmse in tolerances
        ]
        seconds = [result.timings["sampling"] for result in results]
        costs.loglog(tolerances, seconds, style, color=colour, label=f"{refinement}, {sampler}")
    print(results[-1])
    for ax, statistic in ((means, "mean"), (variances, "variance")):
        cvs.plots.levels(results[-1], ax, statistic=statistic)
        for line in ax.lines[-2:]:
            line.set_label(f"{refinement}, {line.get_label()}")

means.set(xticks=range(4), ylabel="mean (m)")
variances.set(xticks=range(4), ylabel="variance (m²)")
costs.set(xlabel="RMSE (m)", ylabel="CPU time (s)")
costs.xaxis.set_minor_formatter("")
costs.set_xticks(tolerances, [f"{rmse:.0e}" for rmse in tolerances])
for ax in (means, variances, costs):
    ax.legend()
if MPI.COMM_WORLD.rank == 0:
    figure.savefig("multilevel.png", dpi=130)
    print("Saved multilevel.png")
