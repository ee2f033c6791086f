"""Mixtures of normal densities to draw rare events from, and their fit to weighted points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from dolfinx_cvs._typing import Array

MOST_COMPONENTS, ITERATIONS = 8, 8  # of one fit; its means then move by under a tenth of a width
SAME_REGION = 1.5  # the squared distance under which one component serves for two
SAME_LINE = 0.97  # the cosine from which it does so for two directions
# Narrower components would leave the far side of a region with large weights.
NARROWEST, WIDEST = 0.65, 3.0
LEAST_WEIGHT = 1e-100  # wide draws of hundreds of variables would otherwise have none at all
DEPTH_MARGIN, THINNEST = 1.6, 0.35  # along the line, the draws thin out exponentially, not normally


@dataclass(frozen=True)
class Mixture:
    """Normal densities, each with a width for every variable and for the line to its mean.

    Attributes:
        shares: Of each component; their sum is one.
        means: Shape ``(components, dimension)``.
        widths: The standard deviations, of the same shape.
        depths: A factor on each component's width along its mean, in which a rare region is thin.
    """

    shares: Array
    means: Array
    widths: Array
    depths: Array

    @classmethod
    def around(cls, means: Array, width: float = 1.0) -> Mixture:
        """Return equal components of one width."""
        each = np.ones(len(means))
        return cls(each / len(means), means, np.full(means.shape, width), each)

    @classmethod
    def joined(cls, parts: Sequence[tuple[float, Mixture]]) -> Mixture:
        """Return the mixture of mixtures, in the given proportions and order."""
        shares = np.concatenate([share * part.shares for share, part in parts])
        arrays = zip(*((part.means, part.widths, part.depths) for _, part in parts))
        return cls(shares / shares.sum(), *map(np.concatenate, arrays))

    @classmethod
    def fitted(cls, theta: Array, weights: Array) -> Mixture:
        """Return a component for each cluster of weighted points.

        Small clusters get more than their share, since a region that is drawn too seldom costs far
        more than one that is drawn too often.
        """
        members = _clusters(theta, weights / weights.sum())
        masses, means, sizes = _summary(theta, members)
        variances = members.T @ theta**2 / masses[:, None] - means**2
        lines = _unit(means)
        along = (members * (theta @ lines.T) ** 2).sum(axis=0) / masses - (means**2).sum(axis=1)
        variances += lines**2 * np.maximum(1 - along, 0.0)[:, None]
        depths = np.clip(DEPTH_MARGIN * np.sqrt(np.maximum(along, 0.0) + 1 / sizes), THINNEST, 1.0)
        # With many variables, what sampling alone makes of a mean or a width would add up.
        noise = 1 / sizes[:, None]
        common = 1 + _shrunk(
            np.median(variances, axis=1, keepdims=True) - 1, 3 * noise / len(means.T)
        )
        variances = common + _shrunk(variances - common, 2 * noise * common**2)
        widths = np.sqrt(np.clip(variances, NARROWEST**2, WIDEST**2))
        shares, means = np.sqrt(masses), _shrunk(means, noise)
        return cls(shares / shares.sum(), means, widths, np.where(means.any(axis=1), depths, 1.0))

    @classmethod
    def along(cls, lines: Array, theta: Array, weights: Array) -> Mixture:
        """Return a component on each line from the origin that some weighted points lie along.

        With many variables, the points cannot tell a mean or a width for each of them.
        """
        order = np.arange(len(lines))
        is_new = np.argmax(lines @ lines.T > SAME_LINE, axis=1) == order
        distances = theta @ lines[is_new].T
        members = weights[:, None] * (distances.argmax(axis=1)[:, None] == order[: is_new.sum()])
        kept = members.sum(axis=0) > 0
        lines, distances, members = lines[is_new][kept], distances[:, kept], members[:, kept]
        shares, members = np.sqrt(members.sum(axis=0)), members / members.sum(axis=0)
        centres, noise = (members * distances).sum(axis=0), (members**2).sum(axis=0)
        spreads = np.sqrt((members * (distances - centres) ** 2).sum(axis=0) + noise)
        others = max(theta.shape[1] - 1, 1)
        across = (members * ((theta**2).sum(axis=1)[:, None] - distances**2)).sum(axis=0) / others
        widths = np.sqrt(
            np.clip(1 + _shrunk(across - 1, 4 * noise / others), NARROWEST**2, WIDEST**2)
        )
        depths = np.clip(DEPTH_MARGIN * spreads, THINNEST, 1.0) / widths
        means = centres[:, None] * lines
        return cls(shares / shares.sum(), means, widths[:, None] + 0 * means, depths)

    def deepened(self) -> Mixture:
        """Return the same without thinness, so that it serves nearer regions too."""
        return replace(self, depths=np.maximum(self.depths, 1.0))

    def draws(self, z: Array) -> tuple[Array, Array]:
        """Return draws and their components, from standard normals with one more column.

        The first column picks the component. The second, in which quasi-random points are most
        even, is turned along its mean, so that the draws lie evenly on lines across the region.
        """
        component = np.searchsorted(np.cumsum(self.shares)[:-1], ndtr(z[:, 0]))
        mirrors = _unit(self.means)
        mirrors[:, 0] += np.where(mirrors[:, 0] < 0, -1.0, 1.0)
        mirror, z = _unit(mirrors)[component], z[:, 1:].copy()
        z[:, 0] *= self.depths[component]
        turned = z - 2 * np.einsum("ij,ij->i", z, mirror)[:, None] * mirror
        return self.means[component] + self.widths[component] * turned, component

    def weights(self, theta: Array) -> Array:
        """Return the standard normal density over this one."""
        precisions = self.widths**-2.0
        logs = theta**2 @ (1 - precisions).T / 2 + theta @ (self.means * precisions).T
        logs += np.log(self.shares) - (np.log(self.widths) + self.means**2 * precisions / 2).sum(1)
        lines = _unit(self.means) / self.widths
        along = theta @ lines.T - (self.means * lines).sum(axis=1)
        logs -= np.log(self.depths) + (self.depths**-2.0 - 1) * along**2 / 2
        largest = logs.max(axis=1)
        ratios = np.exp(-largest) / np.exp(logs - largest[:, None]).sum(axis=1)
        return np.maximum(ratios, LEAST_WEIGHT)


def _unit(rows: Array) -> Array:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def _shrunk(values: Array, noise: Array) -> Array:
    """Return values, less what errors of this variance could have made of zeros."""
    return np.asarray(values * np.maximum(1 - 2 * noise / np.maximum(values**2, 1e-300), 0.0))


def _summary(theta: Array, members: Array) -> tuple[Array, Array, Array]:
    """Return each cluster's weight, mean and effective number of points."""
    masses = members.sum(axis=0)
    return masses, members.T @ theta / masses[:, None], ((members / masses) ** 2).sum(axis=0) ** -1


def spread_out(theta: Array, weights: Array, count: int) -> Array:
    """Return heavy points that are far from each other."""
    points, distances = [], np.ones(len(theta))
    for _ in range(count):
        points.append(theta[np.argmax(np.sqrt(weights) * distances)])
        to_new = ((theta - points[-1]) ** 2).sum(axis=1)
        distances = np.minimum(distances, to_new) if len(points) > 1 else to_new
    return np.array(points)


def _clusters(theta: Array, weights: Array) -> Array:
    """Share each point's weight among clusters of unit width, by expectation and maximisation."""
    centres, masses = spread_out(theta, weights, MOST_COMPONENTS), np.ones(MOST_COMPONENTS)
    for _ in range(ITERATIONS):
        logs = theta @ centres.T - (centres**2).sum(axis=1) / 2 + np.log(masses)
        members = np.exp(logs - logs.max(axis=1, keepdims=True))
        members *= (weights / members.sum(axis=1))[:, None]
        members = _merged(theta, members[:, members.sum(axis=0) > 1e-9])
        masses, centres, _ = _summary(theta, members)
    return members


def _merged(theta: Array, members: Array) -> Array:
    """Join clusters whose means are no further apart than one region and sampling explain."""
    _, means, sizes = _summary(theta, members)
    chance = 1.5 * theta.shape[1] * (1 / sizes[:, None] + 1 / sizes)
    near = ((means[:, None] - means) ** 2).sum(axis=-1) < SAME_REGION + chance
    order = np.argsort(-sizes, kind="stable")
    leaders = order[np.argmax(near[:, order], axis=1)]
    return np.asarray(members @ (leaders[:, None] == np.unique(leaders)))
