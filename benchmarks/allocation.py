"""What the choice of sample sizes achieves, and what it costs."""

import time
from unittest import mock

import numpy as np
from scipy import stats

import dolfinx_cvs as cvs
from benchmarks.common import chosen, estimates, header, row
from dolfinx_cvs import problems
from dolfinx_cvs.estimation.next_round import NextRound


def cost_of_five_percent(model, controls, runs):
    cvs.estimate(model, controls, n=60, progress=False)  # compiles
    results = [
        cvs.estimate(model, controls, moments=3, rtol=0.05, seed=s, progress=False)
        for s in range(runs)
    ]
    costs = [result.equivalent_solves for result in results]
    third = estimates(results)[0][:, 2]
    return (
        f"median {np.median(costs):,.0f} solves ({min(costs):,.0f} to {max(costs):,.0f}); "
        f"the third moment scatters by {third.std(ddof=1) / third.mean():.1%} in {runs} runs"
    )


def monomials(runs):
    high, *controls = problems.monomials()
    results = [cvs.estimate(high, controls, budget=1000, seed=seed) for seed in range(runs)]
    squares = (estimates(results, 1)[0][:, 0] - 1 / 6) ** 2
    return f"mean square error {squares.mean():.2e} +- {stats.sem(squares):.0e} over {runs} runs"


def planning_share(count):
    """Time the planner in a run whose finest model takes 10 ms, and each next one half as long."""

    def model(i):
        def f(x):
            time.sleep(0.01 * 0.5**i * len(x))
            return np.exp(x[:, 0]) + 0.05 * i * np.sin((i + 1) * x[:, 1])

        return cvs.FunctionModel(f, [stats.norm(0, 0.5), stats.norm()], cost=0.5**i)

    seconds, decide = [], NextRound.decide

    def timed(*arguments):
        start = time.perf_counter()
        decision = decide(*arguments)
        seconds.append(time.perf_counter() - start)
        return decision

    high, *controls = map(model, range(count))
    with mock.patch.object(NextRound, "decide", timed):
        result = cvs.estimate(high, controls, moments=3, budget=1000, seed=1, progress=False)
    wall = result.timings["wall"]
    return f"{sum(seconds):.2f} s of {wall:.0f} s, or {sum(seconds) / wall:.1%}"


def main(arguments):
    runs = arguments.runs
    cases = {
        "dam, CoV 120%: 5% on three moments": lambda: cost_of_five_percent(
            problems.dam(), "auto", runs or 20
        ),
        "Duffing 1: 5% on three moments": lambda: cost_of_five_percent(
            problems.duffing(), problems.duffing_controls(), runs or 20
        ),
        "x^5, budget 1000: the mean": lambda: monomials(runs or 400),
        "planning for 6 models": lambda: planning_share(6),
        "planning for 20 models": lambda: planning_share(20),
    }
    header("case", "measured")
    for name, case in chosen(cases, arguments):
        row(name, case())
