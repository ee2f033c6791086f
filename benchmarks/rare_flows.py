"""The sheet pile's and the dam's failure probabilities to 2%, and the dam's Sobol' indices to 0.01.

Costs are in equivalent solves, by time, with the solver tuned and the controls built anew in each
run. The check is importance sampling with true solves, about a design point that SciPy finds.
"""

import numpy as np
from scipy import optimize, stats

import dolfinx_cvs as cvs
from benchmarks.common import chosen, header, row
from benchmarks.peers import sobol_points

REPLICATES, POINTS = 16, 1024
CASES = {
    "sheet pile": (cvs.problems.sheet_pile, 1.9e-4),
    "dam, mild": (lambda: cvs.problems.dam(3), 4.4e-6),
    "dam, CoV 120%": (cvs.problems.dam, 2.15e-5),
}


def importance_sampling(model, threshold):
    surface = {"type": "eq", "fun": lambda theta: np.log(model(theta[None])[0] / threshold)}
    start, options = np.zeros(model.dimension), {"eps": 1e-3}
    point = optimize.minimize(lambda x: x @ x, start, constraints=surface, options=options).x
    # Failure turns on the distance along the point's direction, which is then evenly covered.
    axes, means = np.linalg.qr(np.column_stack([point, np.eye(len(point))]))[0], []
    for seed in range(REPLICATES):
        z = sobol_points(model.dimension, POINTS, seed) @ axes.T
        means.append(
            np.mean((model(point + z) > threshold) * np.exp(-z @ point - point @ point / 2))
        )
    return np.mean(means), stats.sem(means)


def repeated(function, model, runs):
    """Return the results of runs from scratch, and what they cost."""
    results = []
    for seed in range(runs + 1):  # the first compiles
        model.close()
        results.append(function(model, seed=seed, progress=False))
    solves, costs = np.transpose([(r.n, r.equivalent_solves) for r in results[1:]])
    each = np.median([r.timings["sampling"] / r.n for r in results])
    cost = f"{np.median(costs):.0f} ({costs.min():.0f} to {costs.max():.0f})"
    return results[1:], (cost, f"{np.median(solves):.0f}", f"{1e3 * each:.1f} ms")


def main(arguments):
    header(
        "case",
        "equivalent solves",
        "true solves",
        "one takes",
        "mean of the runs",
        "their scatter",
        "check",
    )
    runs = arguments.runs or 20
    for name, (build, threshold) in chosen(CASES, arguments):
        model = build()

        def to_two_percent(model, threshold=threshold, **options):
            return cvs.failure_probability(model, threshold, rtol=0.02, **options)

        results, cost = repeated(to_two_percent, model, runs)
        values, check = [r.value for r in results], importance_sampling(model, threshold)
        scatter = np.std(values, ddof=1) / np.mean(values)
        row(
            name,
            *cost,
            f"{np.mean(values):.3e}",
            f"{scatter:.1%}",
            f"{check[0]:.3e} +- {check[1] / check[0]:.1%}",
        )
        if name.startswith("dam"):
            results, cost = repeated(cvs.sobol_indices, model, runs)
            values = np.array([(r.first_order.value, r.total_order.value) for r in results])
            row(f"{name}: indices", *cost, "", f"{values.std(axis=0, ddof=1).max():.4f}", "")
