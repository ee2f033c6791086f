"""Dependent inputs, by Nataf's transformation of correlated normal variables or fields."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.inputs.arguments import check_numbers, is_list, shown
from dolfinx_cvs.inputs.fields import CORRELATION_ERROR, RandomField
from dolfinx_cvs.inputs.kernels import Kernel
from dolfinx_cvs.inputs.marginals import Marginal
from dolfinx_cvs.inputs.spectrum import DISTANCES

ROUNDING = 1e-9  # of a correlation matrix that was computed and not typed


class Correlated:
    """Inputs with given marginals and a given correlation between their physical values.

    The inputs are all scalars or all fields. For fields, the correlation is that between their
    values at one point, and each keeps its own kernel as nearly as that allows.

    Args:
        laws: SciPy distributions, or :class:`RandomField` objects.
        correlation: The matrix of Pearson's correlations; for two inputs, one number will do.

    Raises:
        ValueError: If no inputs with these marginals can have this correlation.

    Examples:
        >>> from scipy import stats
        >>> pair = cvs.Correlated([cvs.lognormal(30e9, 3e9), stats.uniform(0.15, 0.1)], -0.4)
        >>> model = cvs.FunctionModel(lambda x: x[:, 0] / (2 + 2 * x[:, 1]), [pair])
        >>> x = model.physical(np.random.default_rng(0).standard_normal((100_000, 2)))
        >>> round(float(np.corrcoef(x.T)[0, 1]), 1)
        -0.4
    """

    def __init__(self, laws: Sequence[Any], correlation: Any) -> None:
        if not is_list(laws) or not len(laws := list(laws)):
            raise TypeError(f"laws must be a list of distributions or of fields, not {shown(laws)}")
        self.laws = laws
        self.fields: list[RandomField] = [law for law in laws if isinstance(law, RandomField)]
        if self.fields and len(self.fields) < len(laws):
            raise ValueError("correlated laws must be all distributions or all fields")
        if len({field.is_whole for field in self.fields}) > 1:
            raise ValueError("correlated fields must be all whole or all truncated")
        self.marginals = [field.transform for field in self.fields] or list(map(Marginal, laws))
        self.correlation = _checked_matrix(correlation, len(laws))
        gaussian = np.eye(len(laws))
        for i, j in combinations(range(len(laws)), 2):
            try:
                between = self.marginals[i].gaussian_between(
                    self.marginals[j], self.correlation[i, j]
                )
            except ValueError as error:
                raise ValueError(f"inputs {i} and {j} cannot be so correlated: {error}") from None
            gaussian[i, j] = gaussian[j, i] = between
        # Input i is the image of the sum over j of mixing[i, j] times an independent normal factor.
        self.mixing = _cholesky(gaussian)
        self.factors: list[RandomField] = []
        for i in range(len(self.fields)):
            self.factors.append(self.fields[i].gaussian_factor(self._factor_kernel(i)))

    def correlation_warning(self, i: int) -> str | None:
        """Say why a field lacks its kernel, if it does. The factors must be expanded."""
        field = self.fields[i]
        attained = sum(
            weight**2 * factor.spectrum.correlation(DISTANCES * _length_ratio(field, factor))
            for weight, factor in zip(self.mixing[i], self.factors)
            if weight
        )
        if field.correlation == "field":
            attained = field.transform.physical_correlation(np.asarray(attained))
        if (error := np.abs(attained - field.kernel.profile(DISTANCES)).max()) <= CORRELATION_ERROR:
            return None
        return (
            f"beside its correlation with the other fields, its own correlation differs from its "
            f"kernel by up to {error:.2f}; give the fields kernels that are more alike"
        )

    def _factor_kernel(self, i: int) -> Kernel:
        field, squares = self.fields[i], self.mixing[i] ** 2
        earlier = [(w, f, _length_ratio(field, f)) for w, f in zip(squares, self.factors) if w]
        # A factor of no weight is never used, so any kernel serves.
        return _WhatIsLeft(field, earlier, squares[i]) if squares[i] else field.kernel


class _WhatIsLeft(Kernel):
    """The Gaussian correlation of a field, less what it takes from earlier factors."""

    def __init__(
        self, field: RandomField, earlier: list[tuple[float, RandomField, float]], share: float
    ) -> None:
        super().__init__(field.kernel.length.tolist())
        self._field, self._earlier, self._share = field, earlier, share

    def profile(self, d: Array) -> Array:
        taken = sum(w * factor.kernel.profile(d * ratio) for w, factor, ratio in self._earlier)
        return (self._field.gaussian_profile(d) - taken) / self._share

    def definition(self) -> Any:
        return self._field.definition(), [(w, f.definition()) for w, f, _ in self._earlier]


def as_correlated(law: Any) -> Correlated | None:
    """Return a law of several inputs as a :class:`Correlated`, and ``None`` for any other."""
    if isinstance(law, Correlated):
        return law
    if type(law).__name__ != "multivariate_normal_frozen":  # SciPy does not export the class
        return None
    from scipy import stats

    std = np.sqrt(np.diag(law.cov))
    if not std.all():
        raise ValueError("a component of this multivariate_normal has no variance: give a number")
    return Correlated(list(map(stats.norm, law.mean, std)), law.cov / np.outer(std, std))


def _checked_matrix(correlation: Any, size: int) -> Array:
    if size == 2 and isinstance(correlation, Real):
        correlation = [[1, correlation], [correlation, 1]]
    matrix = check_numbers("correlation", correlation, "a matrix of numbers")
    if matrix.shape != (size, size):
        raise ValueError(f"correlation must be {size} by {size}, not of shape {matrix.shape}")
    symmetric = np.allclose(matrix, matrix.T, rtol=0, atol=ROUNDING)
    unit = np.allclose(np.diag(matrix), 1, rtol=0, atol=ROUNDING)
    if not (symmetric and unit and (np.abs(matrix) <= 1 + ROUNDING).all()):
        raise ValueError(
            "correlation must be symmetric, with ones on its diagonal and all entries from -1 "
            "to 1; divide a covariance matrix by the standard deviations"
        )
    return matrix.clip(-1, 1)


def _cholesky(matrix: Array) -> Array:
    """Return the lower factor; unlike LAPACK's, it allows inputs that depend fully on others."""
    if np.linalg.eigvalsh(matrix)[0] < -ROUNDING:
        raise ValueError(
            "these correlations contradict each other: their matrix, or the Gaussian one that the "
            "marginals need for it, is not positive semidefinite"
        )
    factor, left = np.zeros_like(matrix), matrix.copy()
    for j in range(len(matrix)):
        if left[j, j] > 10 * ROUNDING:
            factor[j:, j] = left[j:, j] / np.sqrt(left[j, j])
            left -= np.outer(factor[:, j], factor[:, j])
    return factor


def _length_ratio(field: RandomField, other: RandomField) -> float:
    ours, theirs = np.atleast_1d(field.kernel.length), np.atleast_1d(other.kernel.length)
    comparable = len(ours) == len(theirs) or 1 in (len(ours), len(theirs))
    if not (comparable and np.allclose(ours / theirs, ours[0] / theirs[0])):
        raise ValueError(
            "the correlation lengths of correlated fields must have one ratio along all axes"
        )
    return float(ours[0] / theirs[0])
