"""A slow run with a store. It logs each solve, with its process, in the directory it is given."""

import json
import os
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy import stats

import dolfinx_cvs as cvs

directory, options = Path(sys.argv[1]), json.loads(sys.argv[2])
pause = float(os.environ.get("PAUSE", "0"))
log = (directory / f"solves-{os.getpid()}.log").open("w", buffering=1)


def solve(x):
    log.writelines(f"{value!r}\n" for value in x[:, 0].tolist())
    time.sleep(pause * (10 ** stats.norm.cdf(x)).sum())  # large responses are slow
    return np.exp(x[:, 0] / 2)


high = cvs.FunctionModel(solve, [stats.norm()], cost=1, batch_size=1)
low = cvs.FunctionModel(lambda x: (x[:, 0] + 2) ** 2, [stats.norm()], cost=0.001)
result = cvs.estimate(high, [low], seed=1, store=directory / "store", **options)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(result.to_dict()))
