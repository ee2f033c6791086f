"""Moment estimators of one sample, and their covariances, in standardised units."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.statistics import unbiased
from dolfinx_cvs.statistics.power_sums import PowerSums, binomial_matrix, nonzero


@dataclass(frozen=True)
class CoMoments:
    """The central co-moments of ``(value - origin) / unit``.

    The *statistics* are the mean and the central moments up to the order of the sums or, with
    ``raw``, the moments about the origin.

    Attributes:
        count: Samples in each fold.
        mean: Shape ``(folds, outputs, models)``.
        central: ``mean(dx_i**p * dx_j**q)``, indexed ``[fold, output, i, p, j, q]``.
        raw: Whether the statistics are raw moments.
    """

    count: Array
    mean: Array
    central: Array
    raw: bool = False

    @classmethod
    def of(cls, sums: PowerSums, origin: Array, unit: Array, raw: bool = False) -> CoMoments:
        """Centre power sums; ``origin`` and ``unit`` have shape ``(outputs, models)``."""
        offset = sums.mean_offset()
        central = sums.sums_about(offset, unit) / nonzero(sums.count).reshape(-1, 1, 1, 1, 1, 1)
        return cls(sums.count, (sums.shift - origin + offset) / unit, central, raw)

    @classmethod
    def exact(cls, known: Array, order: int, origin: Array, unit: Array, raw: bool) -> CoMoments:
        """Wrap one model's exact ``(mean, variance, third, ...)``; unknown orders become zero."""
        moments = np.zeros((2 * order + 1, len(unit)))
        moments[0] = 1.0
        for p in range(2, min(len(known), 2 * order) + 1):
            moments[p] = np.sign(known[p - 1]) * (np.abs(known[p - 1]) ** (1 / p) / unit) ** p
        powers = np.add.outer(np.arange(order + 1), np.arange(order + 1))
        central = moments.T[:, powers][None, :, None, :, None, :]
        return cls(np.ones(1), ((known[0] - origin) / unit)[None, :, None], central, raw)

    @property
    def order(self) -> int:
        """The number of statistics."""
        return self.central.shape[-1] - 1

    @property
    def marginal(self) -> Array:
        """Each model's own central moments, from order zero."""
        return self.central[..., 0, 0]

    @cached_property
    def influence(self) -> Array:
        """Each statistic's influence function as a polynomial in the deviation from the mean.

        For a central moment that is ``dx**p - p mu_(p-1) dx - mu_p``. The shape is
        ``(folds, outputs, models, order, order + 1)``.
        """
        centre = self.mean if self.raw else np.zeros_like(self.mean)
        terms = binomial_matrix(1.0, centre, self.order)[..., 1:, :]
        if not self.raw:
            terms[..., 1:, 1] -= np.arange(2, self.order + 1) * self.marginal[..., 1:-1]
        terms[..., 0] -= (terms * self.marginal[..., None, :]).sum(axis=-1)
        return terms

    def influence_of(self, values: Array) -> Array:
        """Evaluate the first fold's influence functions at standardised values."""
        deviation = (values - self.mean[0])[..., None]
        total = np.zeros((*values.shape, self.order))
        for p in range(self.order, -1, -1):
            total = total * deviation + self.influence[0, ..., p]
        return total

    def plug_in(self) -> Array:
        """Return the statistics of the empirical distribution."""
        if self.raw:
            rule = binomial_matrix(1.0, self.mean, self.order)[..., 1:, :]
            return (rule * self.marginal[..., None, :]).sum(axis=-1)
        return np.concatenate([self.mean[..., None], self.marginal[..., 2:]], axis=-1)

    def estimates(self) -> Array:
        """Return the unbiased statistics, shape ``(folds, outputs, models, order)``."""
        values = self.plug_in()
        for j, n in enumerate([] if self.raw else self.count.tolist()):
            for p in range(2, self.order + 1):
                values[j, ..., p - 1] = unbiased.evaluate(
                    unbiased.polyache(p, 0, n),
                    lambda a, _, moments=self.marginal[j]: moments[..., a],  # type: ignore[misc]
                )
        return values

    @cached_property
    def influence_covariance(self) -> Array:
        """The large-sample covariance of the statistics times ``n``; never indefinite.

        It is indexed ``[fold, output, p, q, i, j]`` for statistic ``p`` of model ``i`` and
        statistic ``q`` of model ``j``.
        """
        half = np.einsum("foipa,foiajb->foipjb", self.influence, self.central)
        return np.einsum("foipjb,fojqb->fopqij", half, self.influence)

    def unbiased_covariance(self, p: int, q: int) -> Array:
        """Return the unbiased covariance of the statistics of orders ``p`` and ``q``.

        The shape is ``(folds, outputs, models, models)``. In a small sample it can be indefinite.
        """
        if self.raw:
            return self.influence_covariance[:, :, p - 1, q - 1] / (
                self.count[:, None, None, None] - 1
            )
        return np.stack(
            [
                unbiased.evaluate(
                    unbiased.covariance(p, q, n),
                    lambda a, b, fold=fold: fold[:, :, a, :, b],  # type: ignore[misc]
                )
                for n, fold in zip(self.count.tolist(), self.central)
            ]
        )
