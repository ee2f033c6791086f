"""Pickle results and expansions, with what each gave. Run it with release 0.1.0 alone."""

import json
import pickle
import sys
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
from scipy import stats

import dolfinx_cvs as cvs


def readings(thing):
    """Return what a user can read off an object, in the types of JSON."""
    if isinstance(thing, cvs.Model):
        return thing(np.full((1, thing.dimension), 0.3)).tolist()
    if isinstance(thing, cvs.FailureProbability):
        return [thing.value, thing.std_error, *thing.interval()]
    if isinstance(thing, cvs.Result):
        return [thing.mean.value, *thing.variance.interval(), thing.n, thing.models[0].samples]
    return [thing.value, *thing.interval()]


if __name__ == "__main__":
    dam = cvs.problems.dam(refinement=0.3)
    levels = [cvs.FunctionModel(np.ravel, [stats.norm()], cost=cost) for cost in (1, 2, 4)]
    result = cvs.estimate(dam, moments=4, n=60, m=60, seed=1)
    things = {
        "result": result,
        "estimate": result.mean,
        "aggregate": cvs.aggregate(np.arange(50.0) ** 2, []),
        "multilevel": cvs.multilevel(levels, rmse=0.2, seed=1),
        "probability": cvs.failure_probability(result, 3e-6, side="above"),
        "quadratic": cvs.controls.log_quadratic(dam),
        "intervening": cvs.controls.intervening(dam),
    }
    directory = Path(sys.argv[1])
    for name, thing in things.items():
        (directory / f"{name}.pickle").write_bytes(pickle.dumps(thing))
    expected = {name: readings(thing) for name, thing in things.items()}
    (directory / "readings.json").write_text(json.dumps(expected, indent=1))
