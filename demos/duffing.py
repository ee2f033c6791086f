"""Two Duffing oscillators under random forces: Python code as a model, coarse steps as controls.

mpirun -n 2 python demos/duffing.py
"""

from mpi4py import MPI

import matplotlib.pyplot as plt

import dolfinx_cvs as cvs

# 300 random phases and two controls. The run decides which of them to sample, and how often.
first = cvs.estimate(
    cvs.problems.duffing(1), cvs.problems.duffing_controls(1), moments=3, rtol=0.1, seed=1
)
print(first)

# 150 phases, at the sizes of the paper on the method of moments: the first-passage probability.
second = cvs.estimate(
    cvs.problems.duffing(2), cvs.problems.duffing_controls(2), moments=4, n=2400, m=90_000, seed=1
)
print(second)

if MPI.COMM_WORLD.rank == 0:
    print(f"P(largest displacement > 0.14 m) = {cvs.failure_probability(second, 0.14)}")
    figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    cvs.plots.fidelity(first, axes[0])
    cvs.plots.convergence(first, axes[1])
    cvs.plots.failure_curve(second, ax=axes[2]).set(xlabel="largest displacement (m)")
    figure.savefig("duffing.png", dpi=130)
    print("Saved duffing.png")
