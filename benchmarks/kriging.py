"""Kriging with a Gaussian kernel, whose lengths are those of the largest likelihood.

It is plain NumPy, since active learning refits it and asks for thousands of variances after every
call of the model, and the studies repeat that hundreds of times.
"""

import numpy as np
from scipy import linalg, optimize

NUGGET = 1e-8
SPARE_POINTS = 30
LOG_LENGTHS = np.log([0.3, 100.0])  # bounds, for standard normal inputs


def correlation(x, y, lengths):
    x, y = x / lengths, y / lengths
    exponent = x @ y.T
    exponent -= (x * x).sum(axis=1)[:, None] / 2
    exponent -= (y * y).sum(axis=1) / 2
    return np.exp(exponent, out=exponent)


class Kriging:
    """The fit to ``y`` at the rows of ``x``, with one length or with one for each variable.

    Its trend has the powers of each variable up to ``degree``, without their products.
    """

    def __init__(self, x, y, lengths, degree):
        self.x, self.lengths, self.degree = x, lengths, degree
        self.matrix = correlation(x, x, lengths) + NUGGET * np.eye(len(x))
        factor = linalg.cholesky(self.matrix, lower=True, check_finite=False)
        self.whiten = linalg.lapack.dtrtri(factor, lower=True)[0]
        self.basis, triangle = np.linalg.qr(self.whiten @ self.trend(x))
        self.to_slopes, white = np.linalg.inv(triangle), self.whiten @ y
        self.slopes = self.to_slopes @ (self.basis.T @ white)
        residual = white - self.basis @ (self.basis.T @ white)
        self.weights = self.whiten.T @ residual
        self.variance = max(residual @ residual / len(x), 1e-100)
        # Minus the log-likelihood, for each point.
        self.loss = np.log(self.variance) / 2 + np.log(np.diag(factor)).mean()

    def trend(self, x):
        return np.column_stack([np.ones(len(x)), *(x**k for k in range(1, self.degree + 1))])

    def tuned(self, y):
        """Return the likeliest fit that a search from these lengths finds."""

        def loss_and_gradient(log_lengths):
            fit = Kriging(self.x, y, np.exp(log_lengths), self.degree)
            pull = fit.whiten.T @ fit.whiten - np.outer(fit.weights, fit.weights) / fit.variance
            pull, x = pull * fit.matrix, self.x / fit.lengths
            slopes = (pull.sum(axis=1) @ x**2 - (x * (pull @ x)).sum(axis=0)) / len(x)
            return fit.loss, slopes if len(log_lengths) > 1 else slopes.sum(keepdims=True)

        start = np.log(self.lengths)
        limits = {"bounds": [LOG_LENGTHS] * len(start), "options": {"maxfun": 25}}
        found = optimize.minimize(loss_and_gradient, start, jac=True, **limits)
        return Kriging(self.x, y, np.exp(found.x), self.degree)

    def mean(self, x):
        blocks = np.array_split(x, 1 + len(x) // 1024)  # which keeps the correlations in the cache
        near = [correlation(block, self.x, self.lengths) @ self.weights for block in blocks]
        return self.trend(x) @ self.slopes + np.concatenate(near)

    def mean_and_std(self, x):
        near, terms = correlation(x, self.x, self.lengths), self.trend(x)
        white = near @ self.whiten.T
        of_trend = white @ self.basis - terms @ self.to_slopes
        share = 1 - np.einsum("ij,ij->i", white, white) + np.einsum("ij,ij->i", of_trend, of_trend)
        std = np.sqrt(self.variance * np.maximum(share, 1e-16))
        return terms @ self.slopes + near @ self.weights, std


def likeliest_kriging(x, y):
    """Return the fit whose trend and number of lengths Akaike's criterion prefers."""
    count, dimension = x.shape

    def criterion(fit):
        return count * fit.loss + len(fit.lengths) + len(fit.slopes)

    # A trend through too few points leaves no residual to judge its error by.
    degrees = [k for k in range(3) if k == 0 or count >= 2 * k * dimension + SPARE_POINTS]
    lengths = np.sqrt(dimension) * np.array([[0.5], [1], [2], [4]])
    starts = (Kriging(x, y, length, degree) for length in lengths for degree in degrees)
    common = min(starts, key=criterion).tuned(y)
    separate = Kriging(x, y, np.repeat(common.lengths, dimension), common.degree).tuned(y)
    return min(common, separate, key=criterion)
