"""Three beams by multilevel quasi-Monte Carlo, with curves as responses.

    mpirun -n 2 python demos/beams.py [elastic] [elastoplastic] [dynamic]

These are the problems of Blondeel et al., "h- and p-refined multilevel Monte Carlo methods for
uncertainty quantification in structural engineering". All three take a few minutes.
"""

import sys

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import dolfinx_cvs as cvs

frequencies = np.geomspace(5, 400, 80)
# For each case: the error allowed at every point of the curve, the finest level, and the axes.
# The last two stop at a coarse level to be quick, so their results report a failed bias test.
CASES = {
    "elastic": (2e-4, 4, np.linspace(0, 2.5, 41), "position (m)", "deflection (m)"),
    "elastoplastic": (2e-4, 1, 0.135 * np.arange(1, 101), "load (kN)", "deflection (m)"),
    "dynamic": (2e-7, 0, frequencies, "frequency (Hz)", "tip amplitude (m/N)"),
}
cases = sys.argv[1:] or list(CASES)
figure, axes = plt.subplots(
    1, len(cases), figsize=(4.5 * len(cases), 4), layout="constrained", squeeze=False
)

for case, ax in zip(cases, axes[0]):
    rmse, finest, x, xlabel, ylabel = CASES[case]
    for heterogeneous, label in ((False, "one gamma variable"), (True, "gamma field")):
        levels = cvs.problems.beam_levels(
            case, heterogeneous=heterogeneous, output="curve", frequencies=frequencies
        )
        result = cvs.multilevel(levels, rmse=rmse, sampler="lattice", max_level=finest, seed=1)
        print(result)
        cvs.plots.band(result, x, ax, label=label)
    ax.set(title=f"{case}: mean ± standard deviation", xlabel=xlabel, ylabel=ylabel)
    if case == "dynamic":
        ax.set(xscale="log", yscale="log", ylim=(1e-10, 1e-5))
    ax.legend()

if MPI.COMM_WORLD.rank == 0:
    figure.savefig("beams.png", dpi=130)
    print("Saved beams.png")
