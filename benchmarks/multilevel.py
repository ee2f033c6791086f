"""The elastic beam with a field, to an RMSE of 3.8e-5, against Monte Carlo on the finest level.

Monte Carlo's time is extrapolated from the variance and the measured time of a sample on the finest
level that the h-refined run needs, with the same tuned solver. Ours includes building the levels.
"""

import time

import numpy as np

import dolfinx_cvs as cvs
from benchmarks.common import Baseline, header, row, seconds_per_sample

RMSE = 3.8e-5
LOOSER = RMSE * np.array([4.0, 2.0])


def timed(function):
    start = time.process_time()
    result = function()
    return result, time.process_time() - start


def main(arguments):
    def run(refinement, sampler, rmse):
        levels = cvs.problems.beam_levels(refinement=refinement)
        return cvs.multilevel(levels, rmse=rmse, sampler=sampler, seed=1, progress=False)

    for refinement in "hp":  # compiles
        for level in cvs.problems.beam_levels(refinement=refinement)[:4]:
            cvs.estimate(level, n=60, m=60, progress=False)
    first = run("h", "lattice", RMSE)
    finest = first.levels[-1]["level"]
    model = cvs.problems.beam_levels()[finest]
    model.prepare()
    samples, baseline = 2 * first.variance.value / RMSE**2, Baseline(model)

    def report(name, result, seconds, exponent="-", rates="-"):
        # Timed next to each run, since the machine's speed drifts.
        plain, loop = (
            samples * seconds_per_sample(m, model.dimension, 30) for m in (model, baseline)
        )
        row(
            name,
            result.mean,
            f"{seconds:.1f} s",
            f"{plain / seconds:,.0f}",
            f"{loop / seconds:,.0f}",
            exponent,
            rates,
        )

    print(f"Monte Carlo needs {samples:,.0f} samples of h-level {finest}.\n")
    header(
        "method",
        "mean",
        "CPU time",
        "faster",
        "than a LinearProblem loop",
        "cost exponent",
        "alpha, beta, gamma",
    )
    for refinement in "hp":
        for sampler in ("mc", "lattice", "sobol"):
            result, seconds = timed(lambda: run(refinement, sampler, RMSE))  # noqa: B023
            looser = [run(refinement, sampler, rmse) for rmse in LOOSER]
            sampling = [r.timings["sampling"] for r in (*looser, result)]
            exponent = -np.polyfit(np.log([*LOOSER, RMSE]), np.log(sampling), 1)[0]
            rates = ", ".join(f"{rate:.1f}" for rate in result.rates.values())
            report(f"{refinement}, {sampler}", result, seconds, f"{exponent:.1f}", rates)
    # estimate does not control the bias, so it is given levels whose bias the runs above accept.
    for refinement, level in (("h", finest), ("p", 1)):
        result, seconds = timed(
            lambda: cvs.estimate(
                cvs.problems.beam_levels(refinement=refinement)[level],  # noqa: B023
                moments=1,
                atol=RMSE / 2**0.5,
                seed=1,
                progress=False,
            )
        )
        report(f"estimate, {refinement}-level {level}", result, seconds)
