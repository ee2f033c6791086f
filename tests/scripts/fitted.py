"""Print the result of a run with surrogates."""

import json

from mpi4py import MPI

import numpy as np
from checks import numbers
from scipy import stats

import dolfinx_cvs as cvs

model = cvs.FunctionModel(lambda x: np.hypot(x[:, 0], x[:, 1]), [stats.norm(2, 1)] * 2, cost=1)
result = cvs.estimate(model, n=160, sampler="auto", seed=1)
assert "surrogates" in result.notes[-1]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(numbers(result).tolist()))
