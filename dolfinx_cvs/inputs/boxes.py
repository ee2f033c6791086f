"""Quadrature rules with one node in each box of a regular grid, for a field's eigenproblem."""

from collections.abc import Callable

import numpy as np

from dolfinx_cvs._typing import Array

POINTS_PER_LENGTH = 6  # resolves the terms that hold 99% of a smooth field
FEWEST_NODES = 800  # their eigenproblem takes a tenth of a second, so fewer would save nothing


def box_rule(bounds: Array, lengths: Array, most: int) -> tuple[Array, Array]:
    """Return the midpoint rule, of at most ``most`` points, between two corners."""
    low, high = bounds
    counts = _grid((high - low) / lengths, most)
    position = (np.indices(tuple(counts)).reshape(len(counts), -1).T + 0.5) / counts
    return low + position * (high - low), np.ones(len(position))


def lumped_rule(
    points: Array,
    weights: Array,
    bounds: Array,
    lengths: Array,
    most: int,
    total: Callable[[Array], Array] = np.asarray,
) -> tuple[Array, Array]:
    """Lump a fine rule into at most ``most`` boxes, each at its centre of mass.

    Args:
        points: The fine rule's points, shape ``(points, axes)``.
        weights: Its weights.
        bounds: The lowest and the highest corner of the domain.
        lengths: The correlation lengths, which the boxes' sides follow.
        most: The most points.
        total: Sums an array over all who hold a part of the fine rule.
    """
    low, extent = bounds[0], bounds[1] - bounds[0]
    position = (points - low) / np.where(extent > 0, extent, 1.0)

    def lump(counts: Array) -> Array:
        # The nudge puts a point on a box's face into the same box on every rank.
        boxes = np.minimum((position * counts + 1e-7).astype(int), counts - 1)
        box = np.ravel_multi_index(tuple(boxes.T), tuple(counts))
        parts = [np.bincount(box, weights * x, counts.prod()) for x in (1.0, *(points - low).T)]
        sums = total(np.array(parts, dtype=float))
        return sums[:, sums[0] > 0]

    natural = np.ceil(np.maximum(extent / lengths * POINTS_PER_LENGTH - 1e-9, 1.0))
    wanted = int(np.clip(natural.prod(), min(FEWEST_NODES, most), most))
    counts = _grid(extent / lengths, wanted)
    sums = lump(counts)
    if 2 * sums.shape[1] < wanted:  # a thin or hollow domain leaves most boxes empty
        finer = lump(_grid(extent / lengths, int(0.8 * wanted * counts.prod() / sums.shape[1])))
        sums = finer if finer.shape[1] <= most else sums
    return low + (sums[1:] / sums[0]).T, sums[0]


def _grid(sides: Array, boxes: int) -> Array:
    """Return the boxes along each axis: in the ratio of ``sides``, and at most ``boxes`` in all."""
    factors = np.geomspace(1, boxes + 1, 2000)[:, None] * 1.0000001
    counts = np.maximum(factors * sides / (sides.max() or 1.0), 1.0).astype(int)
    return np.asarray(counts[counts.prod(axis=1, dtype=float) <= boxes][-1])
