"""The cost of one sample, against the baseline's.

The machine's speed drifts, so all models take turns, and each ratio is the median over the turns.
"""

import numpy as np

import dolfinx_cvs as cvs
from benchmarks.common import PROBLEMS, Baseline, chosen, header, row, seconds_per_sample


def main(arguments):
    header(
        "problem",
        "baseline",
        "ours",
        "faster",
        "than Cholesky",
        "reduced",
        "faster",
        "solver error / std",
    )
    for name, build in chosen(
        PROBLEMS | {"elastic beam, level 3": lambda: cvs.problems.beam_levels()[3]}, arguments
    ):
        model = build()
        baseline, reduced = Baseline(model), cvs.controls.reduced(model, basis="both")
        contenders = [(baseline, 15), (model, 30), (reduced, 20_000)]
        if model._solver.system.symmetric:
            contenders.append((Baseline(model, "cholesky"), 15))
        times = np.array(
            [
                [seconds_per_sample(m, model.dimension, count, turn) for m, count in contenders]
                for turn in range(arguments.runs or 9)
            ]
        )
        typical, faster = np.median(times, axis=0), np.median(times[:, :1] / times, axis=0)
        theta = np.random.default_rng(0).standard_normal((30, model.dimension))
        exact = baseline(theta)
        row(
            name,
            f"{typical[0] * 1e3:.1f} ms",
            f"{typical[1] * 1e3:.1f} ms",
            f"{faster[1]:.1f}",
            f"{np.median(times[:, 3] / times[:, 1]):.1f}" if len(contenders) > 3 else "-",
            f"{typical[2] * 1e6:.1f} µs",
            f"{faster[2]:,.0f}",
            f"{np.abs(model(theta) - exact).max() / exact.std():.0e}",
        )
