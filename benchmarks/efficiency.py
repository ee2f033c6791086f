"""Efficiency: variance times CPU time of the baseline, over ours and over its rivals'.

Each of our runs takes about 20 s, tunes its solver and builds its controls afresh. The rivals get
the baseline's solves of that time, with a reduced model as the stand-in, and fit at no cost.
"""

import time

import numpy as np

import dolfinx_cvs as cvs
from benchmarks.black_boxes import true_moments
from benchmarks.common import (
    PROBLEMS,
    Baseline,
    chosen,
    estimates,
    gains,
    header,
    row,
    seconds_per_sample,
)
from benchmarks.peers import gains_of_peers, plain_variances

SECONDS = 20.0


def main(arguments):
    header(
        "problem",
        "CPU time",
        "solves",
        "by the scatter of the runs",
        "by our error bars",
        "Sobol' loop",
        "chaos",
        "chaos of the logarithm",
    )
    runs = arguments.runs or 30
    for name, build in chosen(PROBLEMS, arguments):
        model = build()
        baseline, stand_in = Baseline(model), cvs.controls.reduced(model, basis="both")
        truth = true_moments(stand_in, 20 if model.dimension < 50 else 16)
        results, seconds, baseline_seconds = [], [], []
        for seed in range(runs):
            baseline_seconds.append(seconds_per_sample(baseline, model.dimension, 20))
            budget = SECONDS / seconds_per_sample(model, model.dimension, 40)
            model.close()
            start = time.process_time()
            results.append(cvs.estimate(model, moments=3, budget=budget, seed=seed, progress=False))
            seconds.append(time.process_time() - start)
        values, errors = estimates(results)
        calls = np.mean(seconds) / np.mean(baseline_seconds)
        plain = plain_variances(truth) / calls
        # Sobol' points are at their best in a power of two, so the rivals get the next one.
        peers = gains_of_peers(stand_in, 2 ** int(np.ceil(np.log2(calls))), runs, truth)
        row(
            name,
            f"{np.mean(seconds):.0f} s",
            f"{np.mean([result.n for result in results]):,.0f}",
            gains(plain / values.var(axis=0, ddof=1)),
            gains(plain / (errors**2).mean(axis=0)),
            *map(gains, peers),
        )
