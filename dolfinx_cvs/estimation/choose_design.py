"""Choosing a design that puts draws where controls are wrong: in the tails, and the long one most.

The choice rests on a control that is all but free or, without one, on a few solves of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from dolfinx_cvs._typing import Array
from dolfinx_cvs.controls.perturbation import ArrayModel
from dolfinx_cvs.inputs.designs import ReplicatedDesign
from dolfinx_cvs.inputs.draws import RandomDraws
from dolfinx_cvs.inputs.nets import REPLICATES
from dolfinx_cvs.inputs.widening import LEAST_WEIGHT, Widening
from dolfinx_cvs.models.comparison import has_ties
from dolfinx_cvs.models.model import Model
from dolfinx_cvs.statistics.linear_fit import sparse_slopes
from dolfinx_cvs.statistics.power_sums import nonzero

SCOUTS, SCOUTED_SHARE = 32, 1 / 6  # of the solves at most; so many show a leading direction
SCOUTED_DIMENSION = 100  # beyond, they would not, even if few variables matter
CONTROL_DRAWS = 512
STEERING_OUTPUTS, MOST_AXES = 8, 3
# The root of the sum of squares of the widths less one. It costs a response that is pure noise a
# third more variance, so one that looks like noise gets half.
WIDENING, WIDENED_VARIABLES = 0.63, 16
# By order: how much more all variables are widened, since a high moment may come from the far tail
# of one that has no slope; the product of the widths, which bounds their part of a weight; and the
# least weight. Chosen on the kink and the short column of the benchmarks.
FURTHER, LARGEST_WIDENINGS = (1.0, 1.0, 1.6, 2.5), (6.0, 6.0, 9.0, 12.0)
LEAST_WEIGHTS = (LEAST_WEIGHT, LEAST_WEIGHT, 1e-3, 1e-4)
# Moment p of exp(a t) comes from about t = p a. This shift, for each a (order + 1), and these
# widths along it, by order, minimise the largest loss over the moments. The fourth's are wider, for
# a tail that steepens where no scout has been.
SHIFT, LARGEST_SHIFTS, WIDTHS = 0.42, (1.5, 1.5, 1.5, 2.5), (1.3, 1.35, 1.4, 2.0)
LARGEST_SHIFT_WEIGHT = 2.5  # its part of the bound on a weight
CONVEXITIES = np.linspace(-1.45, 1.45, 30)


def first_design(name: str, models: Sequence[Model], order: int, solves: float) -> ReplicatedDesign:
    """Return the design, or one that begins with the scouts from which to choose it.

    Args:
        name: The sampler.
        models: The high-fidelity model and its controls.
        order: The highest moment.
        solves: The most that the run may take.
    """
    sturdy = tuple(i for i, model in enumerate(models) if isinstance(model, ArrayModel))
    design, model = ReplicatedDesign(name, sturdy=sturdy), models[0]
    if name != "auto":
        return design
    bounded = model.bounded_variables()
    if free := [models[i] for i in sturdy if i]:
        theta = RandomDraws(0, "design", model.dimension)(0, CONTROL_DRAWS)
        return replace(
            design, widening=widening_for(theta, free[0].in_batches(theta), bounded, order)
        )
    scouts = REPLICATES * int(min(SCOUTS, SCOUTED_SHARE * solves) // REPLICATES)
    if scouts and model.dimension <= SCOUTED_DIMENSION:
        return replace(design, scouts=scouts, scouted=tuple(range(len(models))), chosen=False)
    return replace(design, widening=_widening(np.empty((0, model.dimension)), [], [], bounded, 1))


def widening_for(theta: Array, values: Array, bounded: Array, order: int) -> Widening | None:
    """Return the widening that suits the responses to plain draws; none for a count."""
    if len(values) < REPLICATES // 2:
        return None
    smooth = np.flatnonzero(~has_ties(values) & (np.ptp(values, axis=0) > 0))
    if not len(smooth):
        return None
    values = values[:, smooth[:: -(len(smooth) // -STEERING_OUTPUTS)]]
    directions, trust, convexities = [], [], []
    for y in values.T:
        scores = ndtri((np.argsort(np.argsort(y)) + 0.5) / len(y))
        slopes = sparse_slopes(theta, scores[:, None])[:, 0]
        directions.append(slopes / nonzero(np.linalg.norm(slopes)))
        explained = 1 - np.var(scores - theta @ slopes) / np.var(scores)
        chance = min(theta.shape[1] / len(y), 0.6)
        trust.append(np.clip(2 * (explained - chance) / (1 - chance) - 0.4, 0.0, 1.0))
        convexities.append(_convexity(theta @ directions[-1], y))
    return _widening(np.array(directions), trust, convexities, bounded, order)


def _convexity(t: Array, y: Array) -> float:
    """Return the ``a`` for which the quantiles of ``y`` are most like those of ``exp(a t)``."""
    curves = np.expm1(np.outer(CONVEXITIES, np.sort(t))) / CONVEXITIES[:, None]
    curves -= curves.mean(axis=1, keepdims=True)
    fit = curves @ np.sort((y - y.mean()) / np.ptp(y)) / nonzero(np.linalg.norm(curves, axis=1))
    return float(CONVEXITIES[np.argmax(fit)])


def _widening(
    directions: Array,
    trust: Sequence[float],
    convexities: Sequence[float],
    bounded: Array,
    order: int,
) -> Widening | None:
    """Combine each output's direction of ascent, as far as it can be trusted, and its convexity."""
    share = np.array(trust) / max(len(trust), 1)
    tailed = max(int((~bounded).sum()), 1)
    even = (FURTHER[order - 1] * min(1.0, WIDENED_VARIABLES / tailed)) ** 2 / tailed
    steered = share.sum() / 2
    activity = ~bounded * ((1 - steered) * even + share @ directions**2 / 2)
    logarithms = np.log1p(WIDENING * (0.5 + steered) * np.sqrt(activity))
    room = np.log(LARGEST_WIDENINGS[order - 1]) / nonzero(logarithms.sum())
    widths = np.exp(logarithms * min(1.0, room))

    reach = LARGEST_SHIFTS[order - 1]
    shifts = np.clip(SHIFT * (order + 1) * np.array(convexities), -reach, reach)
    # A direction among bounded variables has a tail only as far as the response is skewed.
    tails = np.minimum(directions**2 @ ~bounded + np.abs(shifts), 1.0)
    _, sizes, axes = np.linalg.svd(np.sqrt(share * tails)[:, None] * directions, False)
    axes, sizes = axes[:MOST_AXES][sizes[:MOST_AXES] > 0.3], sizes[:MOST_AXES]
    wanted = np.sqrt(1 + (WIDTHS[order - 1] ** 2 - 1) * sizes[: len(axes)] ** 2)
    present = np.linalg.norm(axes * widths, axis=1)
    stretches = np.maximum(wanted / present, 1.0)
    # With a variance v and a shift m, the density ratio rises by up to exp(m^2 / (2 (v - 1))).
    spare = (stretches / np.linalg.norm(axes / widths, axis=1)) ** 2 - 1
    largest = np.sqrt(2 * np.maximum(spare, 0) * np.log(LARGEST_SHIFT_WEIGHT) / max(len(axes), 1))
    along = np.clip(axes @ ((share * shifts) @ directions), -largest, largest) / present
    widening = Widening(widths, axes, stretches, along, LEAST_WEIGHTS[order - 1])
    return widening if len(axes) or (widths > 1).any() else None


def describe(design: ReplicatedDesign) -> str:
    """Say how the draws were made."""
    points = "a shifted lattice" if design.name == "lattice" else "scrambled Sobol' points"
    text = f"the draws are {REPLICATES} replicates of {points}"
    if design.widening is not None:
        text += ", widened towards the tails and weighted"
    return text + f"; {design.scouts} plain ones chose that design" * bool(design.scouts)
