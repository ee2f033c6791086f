"""A model that sleeps, so that many ranks can share few cores.

As a program it runs ``estimate`` with the JSON options of its first argument, and prints the
result. The environment sets the mean SOLVE_SECONDS, their RANGE from the quickest to the slowest
as a factor, and the BUILD_SECONDS that making the model takes. A job that has been requeued
SLOW_LIVES times no longer sleeps. A rank's solve after STUCK_AFTER others takes a minute.
"""

import itertools
import json
import os
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy import stats

import dolfinx_cvs as cvs

SOLVE_SECONDS = float(os.environ.get("SOLVE_SECONDS", 0))
if int(os.environ.get("SLURM_RESTART_COUNT", 0)) >= float(os.environ.get("SLOW_LIVES", "inf")):
    SOLVE_SECONDS = 0.0
RANGE = float(os.environ.get("RANGE", 1))
MEAN = 1 + np.exp(1 / 8)
STUCK_AFTER = os.environ.get("STUCK_AFTER")
calls = itertools.count()


def solve(x):
    mean_factor = (RANGE - 1) / np.log(RANGE) if RANGE > 1 else 1.0
    time.sleep(SOLVE_SECONDS * (RANGE ** x[:, 0]).sum() / mean_factor)
    return 2 * x[:, 0] + np.exp(x[:, 1] / 2)


def counted_solve(x):
    """Its state cannot be compared between ranks, which costs each of them a trial solve."""
    if next(calls) == int(STUCK_AFTER):
        Path("stuck").touch()
        time.sleep(60)
    return solve(x)


def model():
    if seconds := float(os.environ.get("BUILD_SECONDS", 0)):
        Path(f"building-{os.environ.get('SLURM_RESTART_COUNT', 0)}").touch()
        time.sleep(seconds)
    function, inputs = counted_solve if STUCK_AFTER else solve, [stats.uniform(), stats.norm()]
    # With a given cost, no decision rests on a timing.
    return cvs.FunctionModel(function, inputs, cost=1, batch_size=1, comm=MPI.COMM_SELF)


if __name__ == "__main__":
    sleeper, options = model(), json.loads(sys.argv[1])
    MPI.COMM_WORLD.Barrier()
    result = cvs.estimate(sleeper, seed=1, progress=False, **options)
    hosts = MPI.COMM_WORLD.gather(MPI.Get_processor_name())
    if hosts:
        print(json.dumps(result.to_dict() | {"ranks": len(hosts), "hosts": len(set(hosts))}))
