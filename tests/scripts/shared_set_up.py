"""Print a result, how many directions each rank differentiated in, and a failure in one team."""

import json

from mpi4py import MPI

from checks import numbers
from small_models import diffusion, model_of

import dolfinx_cvs as cvs
from dolfinx_cvs.fem.derivatives import FormDerivatives
from dolfinx_cvs.inputs.draws import RandomDraws

world, directions, work = MPI.COMM_WORLD, [], FormDerivatives.work


def counted(self, task, items):
    directions.extend(items)
    return work(self, task, items)


FormDerivatives.work = counted
model = model_of(diffusion())
result, count = cvs.estimate(model, n=70, m=300, seed=1), len(directions)
assert len(result.models) == 3

unlucky, evaluate = RandomDraws(0, "validation", model.dimension)(1, 2), model.evaluate
model.evaluate = lambda theta: 1 / 0 if (theta == unlucky).all() else evaluate(theta)
failure = cvs.estimate(model, n=70, seed=1).notes[0]
found = {"directions": world.allgather(count), "failures": world.allgather(failure)}
if world.rank == 0:
    print(json.dumps(found | {"numbers": numbers(result).tolist()}))
