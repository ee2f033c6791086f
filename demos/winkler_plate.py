"""A plate on an uncertain Winkler foundation: how much each perturbation control gains.

    mpirun -n 2 python demos/winkler_plate.py

The forms, on a mixed space, are in dolfinx_cvs/problems/plate.py.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt

import dolfinx_cvs as cvs

plate = cvs.problems.winkler_plate(correlation_length=2.0)
result = cvs.estimate(plate, rtol=0.001, seed=1)
print(result)

# Each control on the same 90 solves.
for control in (
    cvs.controls.linear(plate),
    cvs.controls.intervening(plate, kind=1),
    cvs.controls.intervening(plate, kind=2),
    cvs.controls.quadratic(plate, diagonal=True),
    cvs.controls.quadratic(plate),
    cvs.controls.log_linear(plate),
    cvs.controls.log_quadratic(plate),
):
    single = cvs.estimate(plate, [control], n=90, seed=1)
    if MPI.COMM_WORLD.rank == 0:
        print(f"{control.name:20} mean {single.mean!s:26} variance {single.variance}")

if MPI.COMM_WORLD.rank == 0:
    cvs.plots.fidelity(result).set(title="Centre deflection (m)")
    plt.savefig("winkler_plate.png", dpi=130)
    print("Saved winkler_plate.png")
