"""Public rare events by OpenTURNS' samplers: the calls that an error of 5% takes.

Subset simulation's calls are scaled from its true error in 20 runs to an error of 5%. FORM starts
near the origin, and its importance sampling stops at its own estimate of 5%.
"""

from contextlib import suppress

import numpy as np

from benchmarks.common import chosen, header, row
from benchmarks.rare_problems import PUBLIC_EVENTS, QUADRATIC_EVENTS

TOLERANCE, PEER_RUNS, SUBSET_SIZE, MOST_CALLS = 0.05, 20, 5000, 200_000


def peer_event(event):
    """Return OpenTURNS' event, and a list that takes the size of each call."""
    import openturns as ot

    calls = []

    def function(x):
        calls.append(len(x))
        return event.function(np.array(x))[:, None]

    inputs = ot.RandomVector(ot.Normal(event.dimension))
    response = ot.CompositeRandomVector(
        ot.PythonFunction(event.dimension, 1, func_sample=function), inputs
    )
    return ot.ThresholdEvent(response, ot.Less(), 0.0), calls


def subset_simulation(event):
    import openturns as ot

    failure, calls = peer_event(event)
    algorithm = ot.SubsetSampling(failure)
    algorithm.setBlockSize(SUBSET_SIZE // 10)
    algorithm.setMaximumOuterSampling(10)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate(), sum(calls)


def form_and_importance_sampling(event):
    import openturns as ot

    failure, calls = peer_event(event)
    start = 0.1 * ot.Normal(event.dimension).getRealization()
    for solver in (ot.AbdoRackwitz(), ot.Cobyla()):
        solver.setStartingPoint(start)
        solver.setMaximumIterationNumber(2000)
        solver.setMaximumCallsNumber(MOST_CALLS // 10)
        form = ot.FORM(solver, failure)
        with suppress(RuntimeError, TypeError):  # the second solver needs no gradient
            form.run()
            break
    else:
        raise RuntimeError("no design point")
    algorithm = ot.PostAnalyticalImportanceSampling(form.getResult())
    algorithm.setBlockSize(100)
    algorithm.setMaximumOuterSampling(MOST_CALLS // 100)
    algorithm.setMaximumCoefficientOfVariation(TOLERANCE)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate(), sum(calls)


def repeated(method, event):
    """Return a peer's relative root mean square error, and its median calls."""
    import openturns as ot

    ot.RandomGenerator.SetSeed(0)
    ot.Log.Show(ot.Log.NONE)
    values, calls = np.transpose([method(event) for _ in range(PEER_RUNS)])
    return np.sqrt(np.mean((values / event.probability - 1) ** 2)), np.median(calls)


def peers(event):
    error, calls = repeated(subset_simulation, event)
    subset = f"{calls * (error / TOLERANCE) ** 2:,.0f}"
    try:
        error, calls = repeated(form_and_importance_sampling, event)
    except RuntimeError:
        return subset, "finds no design point"
    return subset, f"{calls:,.0f}, for an error of {error:.1%}"


def main(arguments):
    header("event", "subset simulation", "FORM and importance sampling")
    for name, event in chosen(PUBLIC_EVENTS | QUADRATIC_EVENTS, arguments):
        row(name, *peers(event))
