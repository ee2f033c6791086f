"""Make one rank fail in several ways, and print what every rank is told."""

import json
import sys

from mpi4py import MPI

import numpy as np
from scipy import stats
from small_models import diffusion, model_of

import dolfinx_cvs as cvs

world = MPI.COMM_WORLD
last = world.rank == world.size - 1


class Unpicklable(Exception):
    def __init__(self, a, b):
        super().__init__(f"{a} on {b}")


def fails_on_one_rank(x):
    if last:
        raise Unpicklable("trouble", "one rank")
    return np.sin(np.arange(20_000.0)).sum() * x[:, 0]


def function(f):
    return cvs.FunctionModel(f, [stats.norm()], batch_size=1)


distributed = model_of(diffusion(world))
singular = diffusion(world)
del singular.parameters[list(singular.parameters)[2]]
cases = {
    "exception": lambda: cvs.estimate(function(fails_on_one_rank), n=10**7),
    "nan": lambda: cvs.estimate(
        function(lambda x: np.where(x[:, 0] > 2, np.nan, 1.0)), n=1000, seed=1
    ),
    "control in a team": lambda: cvs.estimate(
        distributed, [cvs.FunctionModel(fails_on_one_rank, [stats.norm()] * 7)], n=30
    ),
    "singular": lambda: cvs.estimate(model_of(singular, bcs=[]), n=30),
    "exit": lambda: cvs.estimate(function(lambda x: sys.exit(3) if last else x[:, 0]), n=10**7),
    "shape": lambda: cvs.estimate(function(lambda x: np.tile(x, 1 + last)), n=5000),
    "arguments": lambda: cvs.estimate(function(np.sin), n=30 + last),
    "bad argument": lambda: cvs.estimate(function(np.sin), n=-1 if last else 30),
    "communicator": lambda: cvs.estimate(distributed, n=30, comm=MPI.COMM_SELF),
    "share": lambda: cvs.aggregate(np.full(30, np.nan if last else 1.0), [], comm=world),
}
messages = {}
for name, case in cases.items():
    try:
        case()
    except (ValueError, RuntimeError) as error:
        messages[name] = str(error)
assert cvs.estimate(distributed, [], n=10).converged  # nothing is left out of step
everyone = world.gather(messages)
if world.rank == 0:
    print(json.dumps(everyone))
