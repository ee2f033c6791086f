"""The papers' problems, for docs/validation.md."""

import numpy as np

import dolfinx_cvs as cvs
from benchmarks.common import chosen, header, row
from dolfinx_cvs import problems

TWO, THREE = ("mean", "variance"), ("mean", "variance", "third_moment")
SHAPE = ("mean", "std", "skewness", "kurtosis")


def run(model, controls="auto", **sizes):
    return cvs.estimate(model, controls, moments=4, seed=1, progress=False, **sizes)


def homogeneous_beam():
    levels = problems.beam_levels(refinement="p", heterogeneous=False)
    return cvs.multilevel(levels, rmse=1e-5, sampler="sobol", seed=1, progress=False)


# How to run each case, what to show, and its failure threshold and side.
CASES = {
    "sheet pile, L = 10 m": (lambda: run(problems.sheet_pile(), n=1000), THREE, None),
    "sheet pile, L = 2.5 m": (lambda: run(problems.sheet_pile(2.5), n=300, m=10**4), TWO, None),
    "sheet pile, L = 100 m": (lambda: run(problems.sheet_pile(100), n=300), TWO, None),
    "plate, L = 2 m": (lambda: run(problems.winkler_plate(), n=300), TWO, None),
    "plate, L = 5 m": (lambda: run(problems.winkler_plate(5), n=300), TWO, None),
    "dam, CoV 120%": (lambda: run(problems.dam(1), n=600, m=10**6), THREE, None),
    "dam, CoV 100%": (lambda: run(problems.dam(2), n=600, m=10**6), TWO, None),
    "dam, CoV 16% and 20%": (lambda: run(problems.dam(3), n=300), SHAPE, (4.2e-6, "above")),
    "Duffing 1": (
        lambda: run(problems.duffing(1), problems.duffing_controls(1), budget=3000),
        THREE,
        None,
    ),
    "Duffing 2": (
        lambda: run(problems.duffing(2), problems.duffing_controls(2), budget=6000),
        SHAPE,
        None,
    ),
    "cubic polynomial": (
        lambda: run(problems.cubic_polynomial(), n=2 * 10**7),
        SHAPE,
        (0.0, "below"),
    ),
    "elastic beam, one variable": (homogeneous_beam, ("mean", "std"), None),
}


def main(arguments):
    header("problem", "statistic", "estimate")
    for name, (compute, statistics, failure) in chosen(CASES, arguments):
        result = compute()
        for statistic in statistics:
            row(name, statistic.replace("_", " "), getattr(result, statistic))
        if failure:
            threshold, side = failure
            row(
                name,
                f"P({side} {threshold:g})",
                cvs.failure_probability(result, threshold, side=side),
            )
    for name, model in (("sheet pile", problems.sheet_pile()), ("plate", problems.winkler_plate())):
        row(name, "nominal value, linear variance", np.array(cvs.controls.linear(model).known[:2]))
