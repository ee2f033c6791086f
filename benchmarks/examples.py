"""The scripts of examples/, against their references and their own Monte Carlo loops.

Each model is run for about 10 s. The gain is the ratio of the variance of the estimated mean, by
our error bar, times the CPU time. Ours counts the set-up, with the forms compiled. The loop's
counts its solves alone. A script with two outputs has a row for each.
"""

import time

import numpy as np

import dolfinx_cvs as cvs
from benchmarks.common import chosen, gains, header, listed, row, seconds_per_sample
from examples.references import CASES, Loop, Moments, Script

SECONDS = 10.0
POINTS = 32  # in each replicate of a field's reference
EXACT = 1e12  # beyond this gain the control is the response itself, and the error is rounding


def unknowns(script):
    variables = script.variables
    if hasattr(variables, "problem"):
        return variables.problem.x.getSize()
    return variables.V.dofmap.index_map.size_global


def timed_run(model, seconds, seed):
    """Return a run of about so many seconds that sets its solver up anew, and its CPU time."""
    with model.restore_on_exit():
        budget = seconds / seconds_per_sample(model, model.dimension, 30)
        if budget > 1e5:  # so few draws time the call and not the model
            budget = seconds / seconds_per_sample(model, model.dimension, 10_000)
    if isinstance(model, cvs.LinearModel | cvs.NonlinearModel):
        model.close()
    start = time.process_time()
    result = cvs.estimate(model, budget=budget, seed=seed, progress=False)
    return result, time.process_time() - start


def main(arguments):
    header("example", "unknowns", "controls", "deviation of mean / variance", "CPU time", "gain")
    for name, _ in chosen(CASES, arguments):
        script = Script(name)
        script.estimate()  # compiles the forms
        result, seconds = timed_run(script.variables.model, SECONDS, seed=1)

        loop = Loop(Script(name))
        reference, ours = loop.reference(POINTS), Moments.of(result)
        ratios = reference.values[1] * np.mean(loop.seconds) / (ours.errors[0] ** 2 * seconds)
        controls = [model.name for model in result.models[1:]]
        controls += ["surrogates"] * any("by surrogates" in note for note in result.notes)
        for i, output in enumerate(result.names or [None]):
            row(
                f"{name}, {output}" if output else name,
                f"{unknowns(script):,}",
                ", ".join(controls) or "none",
                listed(ours.deviations(reference)[:, i], "+.1f"),
                f"{seconds:.0f} s",
                gains(ratios[[i]]) if ratios[i] < EXACT else "exact control",
            )
