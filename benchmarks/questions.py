"""Coverage of quantiles, distribution functions, Sobol' indices and correlations of black boxes.

All runs have the default tolerance, and each row gives its worst and its mean entry.
"""

import numpy as np
from scipy import optimize, stats

import dolfinx_cvs as cvs
from benchmarks.black_boxes import BLACK_BOXES, NORMAL, between
from benchmarks.common import chosen, header, row
from benchmarks.indices import ishigami_indices
from benchmarks.rare_problems import over_normal

LEVELS = np.array([1e-6, 0.05, 0.5, 0.999, 1 - 1e-6])
G_WEIGHTS = np.array([0.0, 1.0, 4.5, 9.0, 99.0])


def quantile_case(function, dimension, law):
    model = cvs.FunctionModel(function, [NORMAL] * dimension)
    between_levels = np.array([1e-4, 0.01, 0.25, 0.9, 0.99999])
    places = law(between_levels)

    def run(seed):
        found = cvs.quantiles(model, LEVELS, seed=seed, progress=False)
        return found.n, [found, found.cdf(places)]

    return run, {"quantiles": law(LEVELS), "distribution": between_levels}


def curved_quantiles(levels):
    def excess(x, level):
        return over_normal(lambda t: stats.norm.cdf(x - np.sin(2 * t))) - level

    return np.array([optimize.brentq(excess, -9, 9, args=(level,)) for level in levels])


def index_case(model, first, total):
    def run(seed):
        found = cvs.sobol_indices(model, seed=seed, progress=False)
        return found.n, [found.first_order, found.total_order]

    return run, {"first order": first, "total": total}


def of_product(function, laws, variances):
    """Return the case of a product of factors with means of one."""
    whole = np.prod(1 + variances)
    model = cvs.FunctionModel(function, laws)
    return index_case(
        model, variances / (whole - 1), variances * whole / (1 + variances) / (whole - 1)
    )


def correlation_case():
    mixing = np.array([[0.5, 0.0, 0.0], [0.3, 0.4, 0.0], [-0.3, 0.1, 0.5]])
    model = cvs.FunctionModel(lambda x: np.exp(x @ mixing.T), [NORMAL] * 3)
    logarithms, pairs = mixing @ mixing.T, np.triu_indices(3, 1)
    means = np.exp(np.diag(logarithms) / 2)
    covariance = np.outer(means, means) * np.expm1(logarithms)
    correlation = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))

    def run(seed):
        found = cvs.estimate(
            model, n=96, sampler="auto", covariance=True, seed=seed, progress=False
        )
        matrices = found.covariance, found.correlation
        return found.n, [cvs.Estimate(m.value[pairs], m.std_error[pairs]) for m in matrices]

    return run, {"covariances": covariance[pairs], "correlations": correlation[pairs]}


CASES = {
    "a sum of 5 exponential variables": lambda: quantile_case(
        lambda x: -stats.norm.logsf(x).sum(axis=1), 5, stats.gamma(5).ppf
    ),
    "a normal plus a wave": lambda: quantile_case(
        lambda x: x[:, 0] + np.sin(2 * x[:, 1]), 2, curved_quantiles
    ),
    "the larger of two normals": lambda: quantile_case(
        lambda x: x.max(axis=1), 2, lambda levels: stats.norm.ppf(np.sqrt(levels))
    ),
    "Ishigami": lambda: index_case(BLACK_BOXES["Ishigami"].model(), *ishigami_indices()),
    "Sobol's g function": lambda: of_product(
        lambda x: ((np.abs(4 * x - 2) + G_WEIGHTS) / (1 + G_WEIGHTS)).prod(axis=1),
        [between(0, 1)] * 5,
        1 / (3 * (1 + G_WEIGHTS) ** 2),
    ),
    "a product of gamma variables": lambda: of_product(
        lambda x: x.prod(axis=1),
        [cvs.gamma(1, c) for c in (0.6, 0.4, 0.2)],
        np.array([0.36, 0.16, 0.04]),
    ),
    "three log-normal outputs": correlation_case,
}


def main(arguments):
    header("case", "estimates", "median calls", "coverage: least, mean", "median error bar / RMSE")
    for name, case in chosen(CASES, arguments):
        run, truths = case()
        calls, estimates = zip(*map(run, range(1000, 1000 + (arguments.runs or 200))))
        for (label, truth), found in zip(truths.items(), zip(*estimates)):
            missed, errors = np.array([(e.value - truth, e.std_error) for e in found]).swapaxes(
                0, 1
            )
            covered, true = (
                (np.abs(missed) <= 1.96 * errors).mean(axis=0),
                np.sqrt((missed**2).mean(axis=0)),
            )
            ratios = np.median(errors, axis=0) / true
            coverage = f"{covered.min():.1%}, {covered.mean():.1%}"
            row(
                name,
                label,
                f"{np.median(calls):,.0f}",
                coverage,
                f"{ratios.min():.1f} to {ratios.max():.1f}",
            )
