"""Efficiency: variance times CPU time of Monte Carlo, over ours and over its rivals'.

All have our solver, whose own gain over the baseline is given apart. Each of our runs tunes it and
builds its controls afresh. The rivals call a reduced model in its stead, and fit at no cost.
"""

import time
from dataclasses import dataclass

import numpy as np

import dolfinx_cvs as cvs
from benchmarks.black_boxes import true_moments
from benchmarks.common import (
    PROBLEMS,
    Baseline,
    chosen,
    estimates,
    gains,
    seconds_per_sample,
    tabulated,
)
from benchmarks.peers import LOOP, gains_of_peers, plain_variances

BUDGET, RUNS = 1024, 8  # Sobol' points are at their best in a power of two
PEERS = (LOOP, "chaos of the logarithm", "kriging of the logarithm")
COLUMNS = (
    "Problem",
    "A run",
    "By the scatter of the runs",
    "By our error bars",
    *(name.capitalize() for name in PEERS),
    "The solver's own gain",
)


@dataclass
class Efficiency:
    """Gains on the mean, the variance and the third moment."""

    name: str
    seconds: float
    by_scatter: np.ndarray
    by_error_bars: np.ndarray
    peers: dict
    of_solver: float

    def cells(self):
        figures = self.by_scatter, self.by_error_bars, *self.peers.values(), self.of_solver
        return self.name, f"{self.seconds:.0f} s", *map(gains, figures)


def compare(name, runs):
    model = PROBLEMS[name]()
    baseline, stand_in = Baseline(model), cvs.controls.reduced(model, basis="both")
    truth = true_moments(stand_in, 20 if model.dimension < 50 else 16)
    seconds_per_sample(model, model.dimension, 40)  # tunes the solver
    results, times = [], []
    for seed in range(runs):
        plain, solve = (seconds_per_sample(m, model.dimension, 20, seed) for m in (baseline, model))
        model.close()
        start = time.process_time()
        results.append(cvs.estimate(model, moments=3, budget=BUDGET, seed=seed, progress=False))
        times.append((plain, solve, time.process_time() - start))
    (values, errors), (plain, solve, seconds) = estimates(results), np.mean(times, axis=0)
    monte_carlo = plain_variances(truth) * solve / seconds
    return Efficiency(
        name,
        seconds,
        monte_carlo / values.var(axis=0, ddof=1),
        monte_carlo / (errors**2).mean(axis=0),
        gains_of_peers(stand_in, BUDGET, runs, truth, PEERS),
        plain / solve,
    )


def main(arguments):
    runs = arguments.runs or RUNS
    tabulated(COLUMNS, (compare(name, runs) for name, _ in chosen(PROBLEMS, arguments)))
