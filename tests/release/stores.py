"""The runs whose stores are kept, and a way to watch what a run evaluates."""

import os
import signal
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np

import dolfinx_cvs as cvs
from release import models

# A store may evaluate more saved draws to recognise a model that is quick, so none is.
SECONDS_PER_SAVED_DRAW = 0.005


class Watch:
    """Notes the draws that models evaluate, by level and first variable.

    Args:
        slow: Tells which draws to take slowly.
        stop: A signal for this process, and after how many draws to send it.
    """

    def __init__(self, slow=lambda draw: False, stop=None):
        self.draws, self._slow, self._stop = [], slow, stop

    def __call__(self, model, level=0):
        evaluate = model.evaluate

        def watched(theta):
            draws = self.keys(theta, level)
            self.draws += draws
            if self._stop and len(self.draws) > self._stop[1]:
                number, self._stop = self._stop[0], None
                os.kill(os.getpid(), number)
            end = time.perf_counter() + SECONDS_PER_SAVED_DRAW * sum(map(self._slow, draws))
            while time.perf_counter() < end:  # busy, so that it counts as CPU time too
                pass
            return evaluate(theta)

        model.evaluate = watched
        return model

    @staticmethod
    def keys(theta, level):
        return [(level, x) for x in np.round(theta[:, 0], 11).tolist()]


@dataclass
class Case:
    """A run that left a store.

    Attributes:
        build: Makes the model, or for a multilevel run a function from level to model.
        options: The run's arguments.
        further: The arguments that extend it.
        controls: Makes the controls.
        stop: The signal that ended it, and after how many evaluations.
        ranks: How many ranks wrote it.
    """

    build: Callable
    options: dict
    further: dict
    controls: Callable = field(default=lambda: "auto")
    stop: tuple | None = None
    ranks: int = 1

    @property
    def multilevel(self):
        return "rmse" in self.options

    def run(self, store, watch, **changes):
        built, options = self.build(), self.options | {"store": store, "progress": False} | changes
        if self.multilevel:
            return cvs.multilevel(lambda level: watch(built(level), level), **options)
        return cvs.estimate(watch(built), self.controls(), **options)


def _functions(options, further, **more):
    return Case(models.function, options, further, models.function_controls, **more)


def _levels(sampler, rmse, **more):
    options = {"rmse": rmse, "sampler": sampler, "seed": 7}
    return Case(lambda: models.function_level, options, {"rmse": rmse / 2}, **more)


def _field_output(output):
    return lambda: models.heat(models.unit_mesh(cells=2), output=output)


KILL, TERM = signal.SIGKILL, signal.SIGTERM
FIXED = {"n": 120, "m": 400, "moments": 4, "seed": 5}, {"n": 150, "m": 600}
ADAPTIVE = {"rtol": 0.11, "seed": 6}, {"rtol": 0.06}
SHORT = {"n": 40, "seed": 8}, {"n": 50}
REDUCED = {"n": 60, "m": 200, "seed": 9}, {"n": 75, "m": 300}
MESHES = {"rmse": 0.009, "seed": 10}, {"rmse": 0.006}

CASES = {
    "fixed": _functions(*FIXED),
    "fixed_killed": _functions(*FIXED, stop=(KILL, 80)),
    "fixed_interrupted": _functions(*FIXED, stop=(TERM, 60)),
    "adaptive": _functions({"rtol": 0.17, "seed": 6}, {"rtol": 0.08}),
    "adaptive_killed": _functions(*ADAPTIVE, stop=(KILL, 130)),
    "budget_interrupted": _functions({"budget": 300, "seed": 6}, {"budget": 500}, stop=(TERM, 120)),
    "two_ranks_killed": _functions(*FIXED, stop=(KILL, 45), ranks=2),
    "skipped": Case(models.failing, {"n": 90, "seed": 5, "on_failure": "skip"}, {"n": 120}),
    "subclass": Case(models.Subclass, *SHORT),
    "duck": Case(models.Duck, *SHORT),
    "multilevel_mc": _levels("mc", 0.14),
    "multilevel_mc_killed": _levels("mc", 0.14, stop=(KILL, 300)),
    "multilevel_lattice": _levels("lattice", 0.05),
    "multilevel_sobol_killed": _levels("sobol", 0.03, stop=(KILL, 350)),
    "reduced_model_killed": Case(models.heat, *REDUCED, stop=(KILL, 55)),
    # Its reduced model has so many draws that most are saved as power sums.
    "reduced_model_adaptive": Case(models.heat, {"budget": 130, "seed": 9}, {"budget": 300}),
    "regions": Case(lambda: models.heat(law=models.regions()), *SHORT),
    "field_output": Case(_field_output(lambda u: u), *SHORT),
    "dg_field_output": Case(_field_output(models.discontinuous(1)), *SHORT, controls=list),
    "mesh_on_two_ranks": Case(
        lambda: models.heat(models.unit_mesh(comm=MPI.COMM_WORLD)), *SHORT, ranks=2
    ),
    "nonlinear": Case(models.without_history, *SHORT),
    "history_interrupted": Case(models.with_history, *SHORT, stop=(TERM, 28)),
    "hierarchy": Case(models.heat_levels, *MESHES),
    "hierarchy_killed": Case(models.heat_levels, *MESHES, stop=(KILL, 260)),
}


def saved_samples(store, case):
    """Return the saved samples of the high-fidelity model, or of each level."""
    found = []
    while case.multilevel or not found:
        try:
            found.append(cvs.load_samples(store, len(found)))
        except cvs.StoreError:
            break
    return found


def digest(samples):
    """Return the samples' number, and sums that change with any of them or with their order."""
    weights = 2 + np.sin(np.arange(len(samples.theta)))
    return {
        "count": len(samples.theta),
        "theta": weights @ samples.theta,
        "response": weights @ samples.response,
    }
