"""What each model costs, in evaluations of a reference model."""

import time
from collections.abc import Sequence

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.inputs.draws import RandomDraws
from dolfinx_cvs.models.model import Model
from dolfinx_cvs.sampling.sampler import Sampler

CHEAP = 0.02  # seconds; even a reduced model can take a millisecond when called for one draw
PROBES = 5  # timings, of which a busy machine seldom stalls all
PROBE_SECONDS = 1e-3  # a shorter timing is mostly the overhead of the call
LARGEST_PROBE = 4096  # draws; no model is faster in larger batches
ENOUGH_TIMED_DRAWS = 100_000  # from here on the run's own batches have been large
COST_OF_FREE_CONTROL = 1e-4  # solves; about what drawing its inputs costs


def batched_seconds(sampler: Sampler) -> list[float | None]:
    """Time cheap controls in large batches; in a pilot, the overhead of a call hides them."""
    evaluations, seconds = sampler.totals()
    return [
        _probe(model)
        if i
        and model.cost is None
        and _takes_batches(model)
        and seconds[i] < CHEAP * evaluations[i]
        else None
        for i, model in enumerate(sampler.models)
    ]


def _takes_batches(model: Model) -> bool:
    return model.comm is None or (model.comm.size == 1 and model.batch_size != 1)


def _probe(model: Model) -> float | None:
    draws = RandomDraws(0, "timing", model.dimension)
    largest = min(model.batch_size or LARGEST_PROBE, LARGEST_PROBE)
    size, best = min(16, largest), np.inf
    # The fastest batch counts, since a busy machine can stall any one of them.
    for _ in range(PROBES):
        begin = time.perf_counter()
        try:
            model(draws(0, size))
        except Exception:  # the user's code may raise anything, and these draws are not the run's
            return None
        best = min(best, (time.perf_counter() - begin) / size)
        if best * size > 2 * CHEAP:
            break
        if best * size < PROBE_SECONDS:
            size = min(4 * size, largest)
    return best


def seconds_each(sampler: Sampler, batched: Sequence[float | None] = ()) -> Array:
    """Return the seconds of an evaluation of each model, summed over its ranks; zero if unknown."""
    evaluations, seconds = sampler.totals()
    each = seconds / np.maximum(evaluations, 1)
    for i, probed in enumerate(batched):
        if probed is not None and evaluations[i] < ENOUGH_TIMED_DRAWS:
            each[i] = min(each[i], probed)
    return each


def relative_costs(models: Sequence[Model], seconds: Array, reference: int = 0) -> Array:
    """Return given costs where there are any and measured ones elsewhere.

    A cost that is given while the reference's is not is taken as relative to the reference.
    """
    unit = models[reference].cost or 1.0
    costs = np.array(
        [
            each / (seconds[reference] or np.inf) if model.cost is None else model.cost / unit
            for model, each in zip(models, seconds)
        ]
    )
    # Free samples would be drawn without end.
    costs[[model.cost == 0 and model.known is None for model in models]] = COST_OF_FREE_CONTROL
    costs[reference] = 1.0
    return costs
