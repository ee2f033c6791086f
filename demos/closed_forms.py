"""Two problems with exact answers: why to split, and how good the fourth-moment method is.

python demos/closed_forms.py [REPETITIONS]
"""

import sys

from mpi4py import MPI

import numpy as np

import dolfinx_cvs as cvs

root = MPI.COMM_WORLD.rank == 0
runs = int(sys.argv[1]) if sys.argv[1:] else 1000

# ## exp(3x): fitting the weights on the samples that they weight is biased

high, low = cvs.problems.exponential(), cvs.problems.exponential_control()
exact, generator = np.expm1(12) / 12, np.random.default_rng(1)
estimates = {"unsplit": [], "split in three": []}
for _ in range(runs):
    shared, further = generator.standard_normal((72, 1)), generator.standard_normal((1440, 1))
    for values, folds in zip(estimates.values(), (1, 3)):
        result = cvs.aggregate(
            high(shared), [low(shared)], extra=[low(further)], moments=1, folds=folds
        )
        values.append(result.mean.value / exact - 1)
for name, values in estimates.items() if root else ():
    print(f"{name:15} bias of the mean: {np.mean(values):+.2%} +- {np.std(values) / runs**0.5:.2%}")

# ## A cubic of a gamma variable, which fails below zero

result = cvs.estimate(cvs.problems.cubic_polynomial(), moments=4, n=2_000_000, seed=1)
print(result)
if root:
    print(f"P(G <= 0) = {cvs.failure_probability(result, 0.0, side='below')}; exactly 2.5271e-03")
