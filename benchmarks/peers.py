"""What an engineer would use instead: a loop over Sobol' points, and OpenTURNS' sparse chaos.

Each returns its errors in the mean, the variance and the third moment.
"""

from math import comb

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

MOST_TERMS, HIGHEST_DEGREE = 300, 12
MOST_FITTED = 2048  # solves; beyond, one fit takes longer than the whole run that it is set against
CHECKS = 2**13


def sobol_points(dimension, count, seed):
    engine = stats.qmc.Sobol(dimension, seed=seed, bits=52)
    return ndtri(engine.random_base2(int(np.ceil(np.log2(count))))[:count])


def three_moments(values):
    return np.array([values.mean(), values.var(ddof=1), stats.kstat(values - values.mean(), 3)])


def sobol_loop(model, calls, seed, truth):
    return three_moments(model(sobol_points(model.dimension, calls, seed))) - truth[:3]


def sparse_chaos(model, calls, seed, logarithm=False):
    """Fit two degrees, and keep the one that turns out better.

    Its moments are compared with the model's on the same points, so integrating costs it nothing.
    """
    dimension, bounded = model.dimension, model.bounded_variables()
    theta, checks = sobol_points(dimension, calls, seed), sobol_points(dimension, CHECKS, 10**6)
    values, exact = model(theta), model(checks)
    if logarithm and (values <= 0).any():
        return np.full(3, np.nan)
    x, at = (np.where(bounded, ndtr(points), points) for points in (theta, checks))
    sizes = [comb(dimension + degree, degree) for degree in range(2, HIGHEST_DEGREE + 1)]
    limits = MOST_TERMS, max(calls // 2, sizes[0])
    found = [
        lars(x, np.log(values) if logarithm else values, bounded, terms)(at)
        for terms in {max(size for size in sizes if size <= min(n, MOST_TERMS)) for n in limits}
    ]
    best = min(np.exp(found) if logarithm else found, key=lambda y: np.var(y - exact))
    return three_moments(best) - three_moments(exact)


def lars(x, y, bounded, terms):
    """Return the chaos from least-angle regression, with its terms chosen by leaving one out."""
    import openturns as ot

    ot.TBB.Disable()
    ot.ResourceMap.SetAsString("LeastSquaresMetaModelSelection-DecompositionMethod", "Cholesky")
    families = [ot.LegendreFactory() if flag else ot.HermiteFactory() for flag in bounded]
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    algorithm = ot.FunctionalChaosAlgorithm(
        x,
        (y[:, None] - y.mean()) / y.std(),
        ot.JointDistribution([ot.Uniform(0, 1) if flag else ot.Normal() for flag in bounded]),
        ot.FixedStrategy(ot.OrthogonalProductPolynomialFactory(families), terms),
        ot.LeastSquaresStrategy(selection),
    )
    algorithm.run()
    chaos = algorithm.getResult().getMetaModel()
    return lambda points: y.mean() + y.std() * np.ravel(chaos(points))


def plain_variances(truth):
    """Return n times the variances of Monte Carlo's three moments, from six true ones."""
    _, m2, m3, m4, _, m6 = truth[:6]
    return np.array([m2, m4 - m2**2, m6 - m3**2 - 6 * m4 * m2 + 9 * m2**3])


def gains_of_peers(model, calls, runs, truth):
    """Return each peer's gain over Monte Carlo with as many calls, by its mean square error."""
    seeds = range(runs)
    errors = {"Sobol' loop": [sobol_loop(model, calls, seed, truth) for seed in seeds]}
    for name, logarithm in (("chaos", False), ("chaos of the logarithm", True)):
        applies = comb(model.dimension + 2, 2) <= MOST_TERMS and calls <= MOST_FITTED
        errors[name] = [
            sparse_chaos(model, calls, seed, logarithm) if applies else np.full(3, np.nan)
            for seed in seeds
        ]
    return [plain_variances(truth) / calls / np.mean(np.square(e), axis=0) for e in errors.values()]
