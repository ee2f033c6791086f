"""Efficiency: variance times CPU time of the baseline, over ours.

Each run takes about 20 s, tunes its solver and builds its controls afresh. Our variance is taken
from the error bars and, independently, from the scatter between the runs.
"""

import time

import numpy as np

import dolfinx_cvs as cvs
from benchmarks.common import (
    PROBLEMS,
    Baseline,
    chosen,
    estimates,
    header,
    listed,
    row,
    seconds_per_sample,
)

SECONDS = 20.0


def monte_carlo_variances(model):
    """Return n times the variance of plain estimates, with a reduced model as the stand-in."""
    reduced, generator = cvs.controls.reduced(model, basis="both"), np.random.default_rng(0)
    batches = 20 if model.dimension < 50 else 2
    d = np.concatenate(
        [reduced(generator.standard_normal((50_000, model.dimension))) for _ in range(batches)]
    )
    d -= d.mean()
    return np.array([d.var(), (d**2).var(), (d**3 - 3 * d.var() * d).var()])


def main(arguments):
    header(
        "problem", "CPU time", "solves", "by error bars: mean / variance / third", "by repetitions"
    )
    for name, build in chosen(PROBLEMS, arguments):
        model = build()
        baseline, plain = Baseline(model), monte_carlo_variances(model)
        results, seconds, baseline_seconds = [], [], []
        for seed in range(arguments.runs or 8):
            baseline_seconds.append(seconds_per_sample(baseline, model.dimension, 40))
            budget = SECONDS / seconds_per_sample(model, model.dimension, 60)
            model.close()
            start = time.process_time()
            results.append(cvs.estimate(model, moments=3, budget=budget, seed=seed, progress=False))
            seconds.append(time.process_time() - start)
        values, errors = estimates(results)
        ratio = plain * np.mean(baseline_seconds) / np.mean(seconds)
        row(
            name,
            f"{np.mean(seconds):.0f} s",
            f"{np.mean([result.n for result in results]):,.0f}",
            listed(ratio / (errors**2).mean(axis=0), ",.0f"),
            listed(ratio / values.var(axis=0, ddof=1), ",.0f"),
        )
