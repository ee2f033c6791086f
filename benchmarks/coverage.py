"""Coverage of nominal 95% intervals in default runs, stopping rule included.

Each run is ``estimate(model, controls, moments=3, seed=...)`` and nothing else. The truth is exact
for exp(3x), and otherwise from one run whose error is a small part of the scatter.
"""

import numpy as np
from scipy.integrate import quad

import dolfinx_cvs as cvs
from benchmarks.common import chosen, estimates, header, listed, row
from dolfinx_cvs import problems

# The model, its controls, and the budget of the reference run.
CASES = {
    "sheet pile (coarse)": lambda: (problems.sheet_pile(refinement=0.25), "auto", 60_000),
    "dam, CoV 120% (coarse)": lambda: (problems.dam(refinement=0.4), "auto", 60_000),
    "Winkler plate (8 by 8)": lambda: (problems.winkler_plate(cells=8), "auto", 30_000),
    "Duffing 1": lambda: (problems.duffing(1), problems.duffing_controls(1), 30_000),
    "Duffing 2": lambda: (problems.duffing(2), problems.duffing_controls(2), 50_000),
    "exp(3x)": lambda: (problems.exponential(), [problems.exponential_control()], None),
}


def exponential_moments():
    mean = np.expm1(12) / 12
    return [mean, *(quad(lambda x, p=p: (np.exp(3 * x) - mean) ** p / 4, 0, 4)[0] for p in (2, 3))]


def main(arguments):
    header(
        "case",
        "solves",
        "coverage, %",
        "median error bar / scatter",
        "bias / scatter",
        "reference error / scatter",
    )
    for name, case in chosen(CASES, arguments):
        model, controls, budget = case()
        truth, doubt = np.array(exponential_moments()), np.zeros(3)
        if budget:
            reference = cvs.estimate(
                model, controls, moments=3, budget=budget, seed=10**6, progress=False
            )
            (truth,), (doubt,) = estimates([reference])
        seeds = range(arguments.runs or 100)
        results = [
            cvs.estimate(model, controls, moments=3, seed=seed, progress=False) for seed in seeds
        ]
        values, errors = estimates(results)
        scatter = values.std(axis=0, ddof=1)
        row(
            name,
            f"{np.median([result.n for result in results]):,.0f}",
            listed(100 * (np.abs(values - truth) < 1.96 * errors).mean(axis=0), ".1f"),
            listed(np.median(errors, axis=0) / scatter, ".2f"),
            listed((values.mean(axis=0) - truth) / scatter, "+.2f"),
            listed(doubt / scatter, ".2f"),
        )
