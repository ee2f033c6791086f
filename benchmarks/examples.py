"""The scripts of examples/, against their references and their own Monte Carlo loops.

The gain is the ratio of the variance of the estimated mean times the CPU time. Ours counts all of
the added lines, set-up included, with the forms' code in the cache. The loop's counts its solves
alone. A script with two outputs has a row for each.
"""

import time

import numpy as np

import dolfinx_cvs as cvs
from benchmarks.common import chosen, header, listed, row
from examples.references import CASES, Loop, Moments, Script

POINTS = 32  # in each replicate of a field's reference
EXACT = 1e12  # beyond this gain the control is the response itself, and the error is rounding


def unknowns(script):
    variables = script.variables
    if hasattr(variables, "problem"):
        return variables.problem.x.getSize()
    return variables.V.dofmap.index_map.size_global


def two_digits(value):
    return f"{float(f'{value:.2g}'):,.10g}"


def main(arguments):
    header(
        "example",
        "unknowns",
        "controls",
        "mean",
        "deviation of mean / variance",
        "CPU time",
        "own solve",
        "gain",
    )
    for name, _ in chosen(CASES, arguments):
        Script(name, cells=4).estimate()  # imports the modules, and compiles the forms
        script = Script(name)
        start = time.process_time()
        result = script.estimate()
        seconds = time.process_time() - start

        loop = Loop(Script(name))
        reference, ours = loop.reference(POINTS), Moments.of(result)
        solve = np.mean(loop.seconds)
        gains = reference.values[1] * solve / (ours.errors[0] ** 2 * seconds)
        for i, output in enumerate(result.names or [None]):
            row(
                f"{name}, {output}" if output else name,
                f"{unknowns(script):,}",
                ", ".join(model.name for model in result.models[1:]) or "none",
                str(cvs.Estimate(ours.values[0, i], ours.errors[0, i])).replace("+-", "±"),
                listed(ours.deviations(reference)[:, i], "+.1f"),
                f"{seconds:.1f} s",
                f"{solve * 1e3:.1f} ms",
                two_digits(gains[i]) if gains[i] < EXACT else "exact control",
            )
