"""Ordinary scripts at a budget of 150 solves: the gain on the mean over Monte Carlo.

Each of our runs has a new model, and all its CPU time counts. The rivals have the same solver and
128 Sobol' points, and the kriging is fitted at no cost. Their loops also check our mean.
"""

import time
from dataclasses import dataclass

import numpy as np

import dolfinx_cvs as cvs
from benchmarks.common import chosen, estimates, gains, tabulated
from benchmarks.peers import KRIGING_CHECKS, LOOP, kriged, sobol_points
from benchmarks.script_problems import SCRIPTS

BUDGET, POINTS, RUNS = 150, 128, 8
LOOPS_PER_RUN = 2.5  # a Sobol' loop has rare large errors, which few runs would miss
COLUMNS = (
    "Script",
    "A solve",
    "By the scatter of the runs",
    "By our error bars",
    LOOP,
    "Kriging",
    "Our mean less the loop's, in standard errors",
)


@dataclass
class ScriptGains:
    name: str
    solve_seconds: float
    by_scatter: float
    by_error_bars: float
    peers: dict
    deviation: float

    def cells(self):
        figures = map(gains, (self.by_scatter, self.by_error_bars, *self.peers.values()))
        return self.name, f"{self.solve_seconds * 1e3:.0f} ms", *figures, f"{self.deviation:+.1f}"


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def pooled_gap(first, second):
    """Return the difference between the means of two sets of runs, and its standard error."""
    error = np.sqrt(sum(np.var(runs, ddof=1) / len(runs) for runs in (first, second)))
    return np.mean(first) - np.mean(second), error


def mean_square_error(runs, reference):
    """Count only as much of a bias as the reference's runs prove, beyond two standard errors."""
    gap, error = pooled_gap(runs, reference)
    return np.var(runs, ddof=1) + max(abs(gap) - 2 * error, 0) ** 2


def compare(name, runs):
    build, options = SCRIPTS[name], {"budget": BUDGET, "progress": False}
    model = build()
    cvs.estimate(model, seed=runs, **options)  # compiles the forms, and tunes the rivals' solver
    designs = [
        sobol_points(model.dimension, POINTS, seed) for seed in range(int(LOOPS_PER_RUN * runs))
    ]
    loops, ours = [], []
    for seed, turn in enumerate(np.array_split(designs, runs)):  # the machine's speed drifts
        loops += [timed(model, theta) for theta in turn]
        ours.append(timed(cvs.estimate, build(), seed=seed, **options))
    (responses, loop_seconds), (results, seconds) = zip(*loops), zip(*ours)
    means, errors = estimates(results, 1)[..., 0]
    variance, solve = np.var(responses, ddof=1), np.mean(loop_seconds) / POINTS
    monte_carlo, loop_means = variance * solve / np.mean(seconds), np.mean(responses, axis=1)

    points = sobol_points(model.dimension, KRIGING_CHECKS, 10**6)
    reference, squares = min(means, loop_means, key=np.var), []
    for logarithm in (False, True) if np.min(responses) > 0 else (False,):
        fits = [kriged(model, *run, points, logarithm).mean() for run in zip(designs, responses)]
        squares.append(mean_square_error(fits, reference))
    peers = {LOOP: loop_means.var(ddof=1), "kriging": min(squares)}
    return ScriptGains(
        name,
        solve,
        monte_carlo / means.var(ddof=1),
        monte_carlo / np.mean(errors**2),
        {peer: variance / POINTS / square for peer, square in peers.items()},
        np.divide(*pooled_gap(means, loop_means)),
    )


def main(arguments):
    runs = arguments.runs or RUNS
    tabulated(COLUMNS, (compare(name, runs) for name, _ in chosen(SCRIPTS, arguments)))
