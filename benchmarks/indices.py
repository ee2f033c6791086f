"""Sobol' indices of Ishigami's function: ours, OpenTURNS' sparse chaos and SciPy's sampling.

An error is the largest, among the six indices, of the root mean square errors against the closed
form. The chaos gets as many calls as we took, and SciPy enough to come near our error.
"""

from dataclasses import dataclass
from math import comb

import numpy as np
from scipy import stats
from scipy.special import ndtr

import dolfinx_cvs as cvs
from benchmarks.black_boxes import BLACK_BOXES, ishigami
from benchmarks.common import tabulated
from benchmarks.peers import chaos_result, sobol_points

DEGREE, RUNS = 10, 40
SCIPY_POINTS = 8192  # of five calls each
COLUMNS = ("Method", "Calls", "Largest error", "Coverage of 95% intervals")


@dataclass
class IndexErrors:
    name: str
    calls: float
    error: float
    coverage: float | None = None

    def cells(self):
        coverage = "-" if self.coverage is None else f"{self.coverage:.0%}"
        return self.name, f"{self.calls:,.0f}", f"{self.error:.2g}", coverage


def ishigami_indices():
    alone, joint = [(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.0], 0.01 * np.pi**8 * 8 / 225
    whole = sum(alone) + joint
    return np.divide(alone, whole), np.add(alone, [joint, 0, joint]) / whole


def largest_error(runs):
    return np.sqrt(np.mean((np.array(runs) - ishigami_indices()) ** 2, axis=0)).max()


def by_chaos(model, calls, seed):
    import openturns as ot

    theta = sobol_points(3, calls, seed)
    fit = chaos_result(ndtr(theta), model(theta), [True] * 3, comb(3 + DEGREE, 3))
    found = ot.FunctionalChaosSobolIndices(fit)
    return [
        [index(i) for i in range(3)] for index in (found.getSobolIndex, found.getSobolTotalIndex)
    ]


def by_scipy(size, seed):
    laws = BLACK_BOXES["Ishigami"].inputs
    found = stats.sobol_indices(func=lambda x: ishigami(*x), n=size, dists=laws, rng=seed)
    return found.first_order, found.total_order


def compare(runs):
    model, seeds = BLACK_BOXES["Ishigami"].model(), range(1000, 1000 + runs)
    results = [cvs.sobol_indices(model, seed=seed, progress=False) for seed in seeds]
    values = np.array([(r.first_order.value, r.total_order.value) for r in results])
    errors = np.array([(r.first_order.std_error, r.total_order.std_error) for r in results])
    covered, calls = np.abs(values - ishigami_indices()) <= 1.96 * errors, [r.n for r in results]
    yield IndexErrors("dolfinx_cvs", np.median(calls), largest_error(values), covered.mean())
    chaos = [by_chaos(model, count, seed) for count, seed in zip(calls, seeds)]
    yield IndexErrors("OpenTURNS' sparse chaos", np.median(calls), largest_error(chaos))
    sampled = [by_scipy(SCIPY_POINTS, seed) for seed in seeds]
    yield IndexErrors("SciPy's `sobol_indices`", 5 * SCIPY_POINTS, largest_error(sampled))


def main(arguments):
    tabulated(COLUMNS, compare(arguments.runs or RUNS))
