"""The Karhunen-Loeve expansion by Nystroem's method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh, qr

from dolfinx_cvs._typing import Array

CHUNK_ENTRIES = 2**18  # of the kernel matrix at a time: 2 MB, which stays in the cache
EQUAL_EIGENVALUES = 1e-5  # relative; rounding could mix the modes of closer ones


@dataclass(frozen=True)
class Expansion:
    """A truncated expansion of a Gaussian field of unit variance.

    Attributes:
        correlation: The field's correlation between two sets of points.
        nodes: The quadrature points of the eigenproblem.
        coefficients: The modes at ``x`` are ``correlation(x, nodes) @ coefficients``.
        eigenvalues: Each term's share of the variance.
    """

    correlation: Callable[[Array, Array], Array]
    nodes: Array
    coefficients: Array
    eigenvalues: Array

    @classmethod
    def solve(
        cls,
        correlation: Callable[[Array, Array], Array],
        nodes: Array,
        weights: Array,
        variance_fraction: float,
        terms: int | None = None,
        most: int | None = None,
    ) -> "Expansion":
        """Keep ``terms`` terms, or the fewest that hold ``variance_fraction``, up to ``most``."""
        if terms is not None and terms > len(nodes):
            raise ValueError(f"{terms} terms need more than the {len(nodes)} quadrature points")
        root, operator = _operator(correlation, nodes, weights)
        values, vectors, terms = _leading_eigenpairs(operator, variance_fraction, terms, most)
        vectors = _orient(values, vectors, nodes, root)[:, :terms]
        values = values[:terms]
        return cls(correlation, nodes, root[:, None] * vectors / np.sqrt(values), values)

    def modes(self, points: Array, columns: int) -> Array:
        """Return the modes at any points, scaled so that the field is ``modes @ theta``.

        Any ``columns`` beyond the terms are zero.
        """
        modes, terms = np.zeros((len(points), columns)), len(self.eigenvalues)
        step = max(1, CHUNK_ENTRIES // len(self.nodes))
        for start in range(0, len(points), step):
            rows = slice(start, start + step)
            modes[rows, :terms] = self.correlation(points[rows], self.nodes) @ self.coefficients
        return modes


def terms_needed(
    correlation: Callable[[Array, Array], Array], nodes: Array, weights: Array, fraction: float
) -> int:
    """Return how many terms hold a share of the variance, much sooner than finding them."""
    values = eigh(_operator(correlation, nodes, weights)[1], eigvals_only=True)[::-1]
    return min(int(np.searchsorted(np.cumsum(values[values > 0]), fraction)) + 1, len(nodes))


def _operator(
    correlation: Callable[[Array, Array], Array], nodes: Array, weights: Array
) -> tuple[Array, Array]:
    """Return the roots of the weights, and the symmetric matrix of the eigenproblem."""
    root = np.sqrt(weights / weights.sum())
    operator = correlation(nodes, nodes)
    operator *= root
    operator *= root[:, None]
    return root, operator


def _leading_eigenpairs(
    operator: Array, fraction: float, terms: int | None, most: int | None
) -> tuple[Array, Array, int]:
    """Return the eigenpairs needed, a few more, and how many are needed.

    Subspace iteration, unlike Lanczos' method, cannot miss one of two equal eigenvalues.
    """
    size = len(operator)
    generator = np.random.default_rng(0)
    width = 2 * (terms or 16) + 8
    while True:
        dense = 3 * width > size
        if dense:
            values, vectors = eigh(operator)
        else:
            basis = generator.standard_normal((size, width))
            for _ in range(5):
                basis = qr(operator @ basis, mode="economic")[0]
            values, vectors = eigh(basis.T @ operator @ basis)
            vectors = basis @ vectors
        # The correlation implied by a non-Gaussian marginal can have small negative eigenvalues.
        significant = np.flatnonzero(values > 1e-12)[::-1]
        values, vectors = values[significant], vectors[:, significant]
        needed = terms or int(np.searchsorted(np.cumsum(values), fraction - 1e-12)) + 1
        needed = min(needed, most or needed)
        if dense or 2 * needed <= width or len(values) < width / 2:
            if terms and terms > len(values):
                raise ValueError(
                    f"this field has only {len(values)} terms of any size, not {terms}"
                )
            return values, vectors, min(needed, len(values))
        width = max(2 * needed + 8, 3 * width // 2) if needed <= len(values) else 4 * width


def _orient(values: Array, vectors: Array, nodes: Array, root: Array) -> Array:
    """Fix each eigenvector's sign, and the rotation within equal eigenvalues.

    Rounding decides both, and with them what a draw means. They are set by projecting fixed
    functions without symmetries, each of which varies mostly along one axis.
    """
    extent = np.ptp(nodes, axis=0)
    x = (nodes - nodes.min(axis=0)) / np.where(extent > 1e-9 * extent.max(), extent, np.inf)
    generator = np.random.default_rng(0)
    starts = np.flatnonzero(values[1:] < (1 - EQUAL_EIGENVALUES) * values[:-1]) + 1
    for cluster in np.split(np.arange(len(values)), starts):
        centres = generator.uniform(0.05, 0.45, (len(cluster), x.shape[1]))
        sharpness = 1 + 8 * np.eye(x.shape[1])[np.arange(len(cluster)) % x.shape[1]]
        probes = np.exp(-(np.abs(x[:, None] - centres) * sharpness).sum(axis=-1))
        q, r = np.linalg.qr(vectors[:, cluster].T @ (root[:, None] * probes))
        vectors[:, cluster] = vectors[:, cluster] @ (q * np.copysign(1.0, np.diag(r)))
    return vectors
