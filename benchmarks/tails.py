"""How often the fourth-moment method is wrong without a warning, and right with one.

Each law is asked for its exact quantiles from 1e-1 to 1e-7, in both tails. The warnings' constants
were chosen on the calibration laws. The other laws were written after the constants were fixed.
"""

import warnings

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

import dolfinx_cvs as cvs
from benchmarks.common import chosen, header, listed, row

PROBABILITIES = 10.0 ** -np.arange(1, 8)
# A law is tabulated as its quantiles at Phi(U).
U = np.linspace(-7.5, 7.5, 6001)

SCIPY_LAWS = {
    "norm": [()],
    "lognorm": [0.05, 0.1, 0.15, 0.2, 0.3],
    "gamma": [5, 10, 25, 50, 100],
    "weibull_min": [2, 2.5, 3.6, 5, 10, 20],
    "beta": [(2, 2), (4, 4), (2, 5), (10, 10), (5, 20), (30, 30)],
    "t": [7, 10, 30],
    "logistic": [()],
    "truncnorm": [(-2, 2), (-3, 3), (-1, 4)],
    "triang": [0.5, 0.2],
    "skewnorm": [1, 2, 5],
    "invgauss": [0.02, 0.08],
    "invgamma": [30, 100],
    "maxwell": [()],
    "gennorm": [1.3, 1.7, 2.5, 4],
    "loggamma": [3, 20],
    "fisk": [20, 50],
    "johnsonsu": [(1, 4)],
    "exponnorm": [0.5, 1],
    "chi": [10],
}


def tabulated(law):
    coarse = U[::10]  # some of SciPy's quantiles take a root search each
    values = np.where(coarse < 0, law.ppf(ndtr(coarse)), law.isf(ndtr(-coarse)))
    return np.interp(U, coarse, values)


def calibration_laws():
    return {
        f"{name} {shape}": tabulated(getattr(stats, name)(*np.atleast_1d(shape)))
        for name, shapes in SCIPY_LAWS.items()
        for shape in shapes
    }


def from_tails(below, above, start, stop):
    """Tabulate a law from the probabilities of lying below and above a value."""
    x = np.linspace(start, stop, 8001)
    lower, upper = below(x), above(x)
    u = np.where(lower < 0.5, ndtri(lower), -ndtri(upper))
    return np.interp(U, np.clip(u, -40, 40), x)


def mixture(share, mean, std):
    def tail(sign):
        return lambda x: (1 - share) * ndtr(sign * x) + share * ndtr(sign * (x - mean) / std)

    return from_tails(tail(1), tail(-1), -20, 20)


def maximum(*laws):
    def log_below(x):
        return sum(law.logcdf(x) for law in laws)

    return from_tails(lambda x: np.exp(log_below(x)), lambda x: -np.expm1(log_below(x)), -10, 20)


def normal_given(law, mean, std):
    """Tabulate a response that is normal for each value of a variable with this law."""
    y, weights = tabulated(law)[::10], stats.norm.pdf(U[::10])
    means, stds = mean(y), np.abs(std(y))

    def tail(sign):
        return lambda x: np.average(ndtr(sign * (x[:, None] - means) / stds), 1, weights)

    return from_tails(tail(1), tail(-1), min(means - 8 * stds), max(means + 8 * stds))


def plus_normal(law, std):
    return normal_given(law, lambda y: y, lambda y: std + 0 * y)


def times_normal(law, cov):
    return normal_given(law, lambda y: y, lambda y: cov * y)


def unseen_laws():
    normal = stats.norm
    return {
        "mixture, two close modes": mixture(0.5, 1.5, 1),
        "mixture, a shoulder": mixture(0.2, 2, 1),
        "mixture, 5% wider": mixture(0.05, 0, 2),
        "mixture, 1% apart": mixture(0.01, 3, 1),
        "mixture, 0.1% far apart": mixture(0.001, 5, 1),
        "mixture, a narrow mode": mixture(0.1, 1, 0.3),
        "truncated normal": tabulated(stats.truncnorm(-2.5, np.inf)),
        "truncated log-normal": np.exp(0.15 * tabulated(stats.truncnorm(-np.inf, 3.2))),
        "saturation": np.tanh(U / 4),
        "maximum of 2": maximum(normal(), normal()),
        "maximum of 10": maximum(*[normal()] * 10),
        "maximum of 100": maximum(*[normal()] * 100),
        "maximum with a wider mode": maximum(normal(), normal(-4, 2)),
        "maximum with a Gumbel": maximum(normal(), stats.gumbel_r(-1, 0.6)),
        "kink at the median": U + 0.3 * np.maximum(U, 0),
        "kink, stiffening": U - 0.5 * np.maximum(U - 1.5, 0),
        "kink, yielding": U + np.maximum(U - 2, 0),
        "kink, late yielding": U + 2 * np.maximum(U - 3, 0),
        "product of normals, CoV 0.1": times_normal(normal(1, 0.1), 0.1),
        "product of normals, CoV 0.25": times_normal(normal(1, 0.25), 0.25),
        "product with a uniform": times_normal(stats.uniform(0.7, 0.6), 0.1),
        "load over a log-normal": times_normal(stats.lognorm(0.15), 0.2),
        "load over a Weibull": times_normal(stats.invweibull(12), 0.15),
        "reciprocal of a normal": 1 / (1 - 0.08 * U),
        "cube of a normal": (1 + 0.07 * U) ** 3,
        "root of a gamma": np.sqrt(tabulated(stats.gamma(8))),
        "sum with a uniform": plus_normal(stats.uniform(0, 3), 0.7),
        "sum with a Gumbel": plus_normal(stats.gumbel_r(), 1.2),
        "sum with a Laplace": plus_normal(stats.laplace(), 1.5),
        "sum of six uniforms": tabulated(stats.irwinhall(6)),
    }


def with_exact_moments(quantiles, samples):
    """Return a result whose control is the response itself, with known moments."""
    weights = stats.norm.pdf(U)
    mean = np.average(quantiles, weights=weights)
    central = [np.average((quantiles - mean) ** p, weights=weights) for p in (2, 3, 4)]
    return cvs.aggregate(samples, [samples], known=[(mean, *central)], weights=1.0, moments=4)


def with_sampled_moments(quantiles, samples):
    return cvs.aggregate(samples, moments=4)


SETTINGS = {
    "exact moments, 8,000 samples": (with_exact_moments, 8000),
    "exact moments, 90 samples": (with_exact_moments, 90),
    "3,000 samples alone": (with_sampled_moments, 3000),
}


def answers(quantiles, result):
    """Yield, for each question, the truth, the value, its interval, and whether it was warned."""
    for side, sign in (("above", -1), ("below", 1)):
        thresholds = np.interp(sign * stats.norm.ppf(PROBABILITIES), U, quantiles)
        with warnings.catch_warnings(action="ignore"):
            failure = cvs.failure_probability(result, thresholds, side=side)
        warned = failure.doubtful | bool(result.warnings)
        yield from zip(PROBABILITIES, failure.value, *failure.interval(), warned)


def study(laws, make, size, runs):
    rows = []
    for i, quantiles in enumerate(laws.values()):
        for run in range(runs):
            normals = np.random.default_rng([i, run]).standard_normal(size)
            rows += answers(quantiles, make(quantiles, np.interp(normals, U, quantiles)))
    truth, value, low, high, warned = np.transpose(rows)
    warned = warned > 0
    with np.errstate(divide="ignore", over="ignore"):
        factor = np.maximum(value / truth, truth / value)
        beyond_interval = np.maximum(low / truth, truth / high)
    good = factor < 1.25
    return (
        f"{np.mean(factor[~warned] > 2):.1%} of {np.sum(~warned)}",
        f"{np.mean(beyond_interval[~warned] > 2):.1%}",
        f"{factor[~warned].max():.2g}",
        f"{warned[good].mean():.1%}",
        f"{warned[good & (truth > 5e-5)].mean():.1%}",
    )


def ordinary_uses(runs):
    header("3,000 samples of", "side", "warned at 1e-2 / 1e-3 / 1e-4, %", "coverage there, %")
    for name, law in {
        "Gaussian": stats.norm(),
        "log-normal, CoV 0.1": stats.lognorm(0.1),
        "log-normal, CoV 0.2": stats.lognorm(0.2),
        "gamma, CoV 0.2": stats.gamma(25),
    }.items():
        quantiles = tabulated(law)
        results = (
            cvs.aggregate(law.rvs(3000, random_state=seed), moments=4) for seed in range(runs)
        )
        table = np.array([list(answers(quantiles, result)) for result in results])
        for side, part in zip(("above", "below"), np.split(table, 2, axis=1)):
            truth, _, low, high, warned = part[:, 1:4].T
            shares = (
                100 * flags.mean(axis=1) for flags in (warned, (low < truth) & (truth < high))
            )
            row(name, side, *(listed(share, ".0f") for share in shares))


def main(arguments):
    header(
        "laws",
        "from",
        "unwarned answers over twofold off",
        "over twofold outside their interval",
        "worst unwarned factor",
        "good answers warned",
        "those down to 1e-4",
    )
    sets = {"calibration": calibration_laws, "unseen": unseen_laws}
    for name, build in chosen(sets, arguments):
        laws = build()
        for setting, (make, size) in SETTINGS.items():
            row(f"{len(laws)} {name}", setting, *study(laws, make, size, arguments.runs or 2))
    if arguments.only in "ordinary":
        print()
        ordinary_uses(arguments.runs or 200)
