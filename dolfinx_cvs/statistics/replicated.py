"""The estimator for weighted draws in replicates, and its error bars.

Whatever is fitted for a fold comes from the other folds: the models' weights, the centre about
which powers are taken, the control on the draws' weights, and any surrogate. Given those, the
fold's replicates are independent and unbiased for the powers' means, so products over distinct
replicates give unbiased central moments. The errors come from the scatter of the replicates.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dolfinx_cvs._typing import Array, Group
from dolfinx_cvs.statistics.co_moments import influence_polynomials
from dolfinx_cvs.statistics.distinct_products import unbiased_moments
from dolfinx_cvs.statistics.ensemble import Ensemble
from dolfinx_cvs.statistics.error_bars import (
    MIN_DEGREES_OF_FREEDOM,
    ErrorBars,
    plug_in_covariance,
    scaled,
    student_factor,
    total_of,
    unseen_event,
)
from dolfinx_cvs.statistics.jumps import SEARCHED, kink_floor, largest_jump, stratified_floor
from dolfinx_cvs.statistics.power_sums import binomial_matrix, nonzero
from dolfinx_cvs.statistics.tails import unseen_tail
from dolfinx_cvs.statistics.weighted_sums import WeightedSums
from dolfinx_cvs.statistics.weights import Weights

# A draw spoils or mends the surrogates of the other folds as they do its own. Each such pair then
# enters the error twice with one sign, which at most doubles its part of the variance.
CROSS_FIT_FACTOR = 2.0
LOPSIDED_SHARE = 0.8  # of at most 15/16; normal replicates pass it once in 10,000 runs
UNSEEN_SHARE = 0.7  # of the unseen tail, so that a 95% interval holds all of it with some to spare
# An expansion leaves a skewed residual, whose variance a small sample mostly underestimates: by
# about this many draws' worth, on the plate.
SKEWED_DRAWS = 40.0
# No surrogate is smooth across a jump. A gap that would add this many times the variance that they
# leave is one that a smooth response shows by chance.
SMOOTH_GAP = 400.0
ROUNDING = 1e-14  # of a sum of standardised powers


@dataclass(frozen=True)
class Emulation:
    """Cheap stand-ins for all models of a group, fitted for each fold on the other folds.

    Attributes:
        responses: Theirs to the group's own draws, like those of its preview.
        at_draws: The sums of those.
        integrated: Their sums over many other draws.
        used: Whether they help, shape ``(folds, outputs)``.
        extrapolate: Whether any input has a tail, into which they reach further than the draws.
    """

    responses: Array
    at_draws: WeightedSums
    integrated: WeightedSums
    used: Array
    extrapolate: bool


@dataclass(frozen=True)
class Part:
    """What one group adds to the estimate, in standardised units.

    Attributes:
        statistics: Of each fold, shape ``(folds, outputs, models, order)``.
        covariance: Of the weighted sum, from the group's own draws.
        integration: The same, from the draws of its emulation.
        lopsided: Whether one replicate, or a heavy tail, makes up most of each variance.
    """

    statistics: Array
    covariance: Array
    integration: Array
    lopsided: Array


def part_of(ensemble: Ensemble, group: Group, b: Array, emulation: Emulation | None) -> Part:
    """Return a group's statistics, and the errors of their sum under the weights ``b``."""
    others, sums = ensemble.fitting(group), ensemble.samples[group].sums
    unit = ensemble.unit[:, group]
    centre = ensemble.origin[:, group] + unit * others.mean

    def powers(sums: WeightedSums) -> Array:
        """Return the replicates' means, controlled by the draws' weights, whose mean is one."""
        means = sums.replicates_about(centre, unit)
        return np.asarray(means - others.marginal[..., None] * (means[..., :1, :] - 1))

    assert isinstance(sums, WeightedSums)
    raw, noise = powers(sums), np.zeros_like(sums.by_replicate)
    if emulation is not None:
        used, integrated = emulation.used[..., None, None, None], powers(emulation.integrated)
        raw = raw + used * (integrated - powers(emulation.at_draws))
        noise = used * (integrated - integrated.mean(axis=-1, keepdims=True))
    statistics = np.moveaxis(unbiased_moments(raw.transpose(3, 4, 0, 1, 2)), 0, -1)
    statistics[..., 0] += others.mean

    # About the common mean, each statistic is linear in the powers, up to a small remainder.
    common = statistics[..., 0].mean(axis=0)
    rule = binomial_matrix(1.0, others.mean - common, ensemble.order)
    raw, noise = rule @ raw, rule @ noise
    central = raw.mean(axis=(0, -1))
    influence = influence_polynomials(central)
    linear, noise = (np.einsum("fopi,oipq,foiqr->frop", b, influence, x) for x in (raw, noise))
    pooled = np.concatenate([common[..., None], central[..., 2:]], axis=-1)
    remainder = np.einsum("fopi,foip->fop", b, statistics - pooled) - linear.mean(axis=1)

    folds, count = len(linear), linear[..., 0, 0].size
    own = linear - noise
    own -= own.mean(axis=(0, 1))
    covariance = _products(own) / (count * (count - 1))
    lopsided = (own**2).max(axis=(0, 1)) > LOPSIDED_SHARE * (own**2).sum(axis=(0, 1))
    variance = np.einsum("opp->op", covariance)
    hidden = _least(ensemble, group, b, emulation, variance)
    lopsided &= variance > hidden
    np.maximum(variance, hidden, out=variance)
    if emulation is not None:
        factor = 1 + (CROSS_FIT_FACTOR - 1) * emulation.used.mean(axis=0)
        covariance *= factor[:, None, None]
    if ensemble.known.keys() & set(group):
        covariance *= 1 + SKEWED_DRAWS / sums.size
    tail, heavy = _tail(ensemble, group, b, emulation)
    lopsided = np.where(tail**2 > variance, heavy, lopsided)
    variance += tail**2
    covariance += _products(remainder[None]) / folds**2
    return Part(statistics, covariance, _products(noise) / (count * (count - folds)), lopsided)


def replicated_estimate(
    ensemble: Ensemble, weights: Weights, emulations: Mapping[Group, Emulation]
) -> tuple[dict[Group, Array], ErrorBars]:
    """Return each group's statistics, and the error bars of their weighted sum."""
    parts = {g: part_of(ensemble, g, b, emulations.get(g)) for g, b in weights.items()}
    covariances = {group: part.covariance + part.integration for group, part in parts.items()}
    for group, covariance in covariances.items():
        b, variance = weights[group], np.einsum("opp->op", covariance)
        varies = ensemble.samples[group].sums.scale.any(axis=0)[None, :, None, :]
        rounding = (ROUNDING * np.abs(b * varies).sum(axis=-1).mean(axis=0)) ** 2
        np.maximum(variance, np.maximum(unseen_event(ensemble, group, b), rounding), out=variance)
    shares = {group: np.einsum("opp->op", c) for group, c in covariances.items()}
    total = nonzero(total_of(shares))
    concentration = sum((share / total) ** 2 for share in shares.values())
    sums = ensemble.samples[ensemble.groups[0]].sums
    assert isinstance(sums, WeightedSums)
    freedom = (sums.replicate_count.size - 1) / np.maximum(concentration, 1 / len(shares))
    student = student_factor(freedom)
    shares = {group: share * student for group, share in shares.items()}
    shaky = (
        sum(part.lopsided * shares[group] for group, part in parts.items()) > total * student / 2
    )
    freedom = np.where(shaky, MIN_DEGREES_OF_FREEDOM, freedom)
    errors = ErrorBars(scaled(total_of(covariances), student), shares, freedom)
    return {group: part.statistics for group, part in parts.items()}, errors


def _least(
    ensemble: Ensemble, group: Group, b: Array, emulation: Emulation | None, scatter: Array
) -> Array:
    """Return the least variances to claim, since the response may not be smooth."""
    sample, size = ensemble.samples[group], ensemble.samples[group].sums.size
    plain = np.einsum("opp->op", plug_in_covariance(ensemble, group, b))
    # What a surrogate leaves of a jump does scatter, unless the jump stands out as a gap.
    bare = 1.0 if emulation is None else 1 - emulation.used.mean(axis=0)[:, None]
    values = sample.preview[:SEARCHED][sample.counted[:SEARCHED]]
    standard = (values - ensemble.origin[:, group]) / ensemble.unit[:, group]
    powers = standard[:, :, None, :] ** np.arange(1, ensemble.order + 1)[:, None]
    jump = 2 * (largest_jump((b.mean(axis=0) * powers).sum(axis=-1)) / size) ** 2
    jump = np.where(bare == 0, np.minimum(jump, SMOOTH_GAP * scatter), jump)
    floors = bare * stratified_floor(plain, size), kink_floor(plain, size), jump
    return np.asarray(np.max(floors, axis=0))


def _tail(
    ensemble: Ensemble, group: Group, b: Array, emulation: Emulation | None
) -> tuple[Array, Array]:
    """Return the error from the unseen tail, which weights or a surrogate hide from the scatter."""
    sample, ranked = ensemble.samples[group], [group.index(m) for m in ensemble.ranked(group)]
    values, weights = sample.weighted
    hidden = np.full(ensemble.outputs, float((weights != 1).any()))
    if emulation is not None and emulation.extrapolate:
        hidden = np.maximum(hidden, emulation.used.mean(axis=0))
    if not hidden.any():
        return np.zeros((ensemble.outputs, ensemble.order)), np.array(False)

    def standard(responses: Array) -> Array:
        return ((responses - ensemble.origin[:, group]) / ensemble.unit[:, group])[..., ranked]

    predicted = None
    if emulation is not None:
        predicted = standard(emulation.responses[sample.counted])
        predicted *= emulation.used.all(axis=0)[:, None]
    combination = b.mean(axis=0)[..., ranked]
    tail, heavy = unseen_tail(standard(values), weights, sample.sums.size, combination, predicted)
    return UNSEEN_SHARE * hidden[:, None] * tail, heavy


def _products(deviations: Array) -> Array:
    return np.asarray(np.einsum("frop,froq->opq", deviations, deviations))
