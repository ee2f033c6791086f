"""Failure probabilities from the first four moments."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtr

from dolfinx_cvs._typing import Array
from dolfinx_cvs.inputs.arguments import check_numbers, shown
from dolfinx_cvs.results.estimate import Estimate, plain, shaped
from dolfinx_cvs.results.result import Result
from dolfinx_cvs.statistics import tail_checks
from dolfinx_cvs.statistics.fourth_moment import REACH
from dolfinx_cvs.statistics.quantile_band import QuantileBand, shape_of

# What counts as nearly Gaussian: up to about a log-normal response with a CoV of 0.3.
LARGEST_SKEWNESS = 1.0
KURTOSIS_RANGE = (2.0, 6.0)

REMEDY = "sample the failures instead, with failure_probability(model, threshold)"


@dataclass(frozen=True)
class ReliabilityIndex(Estimate):
    """An :class:`Estimate` of ``beta``, whose interval need not be symmetric."""

    _band: QuantileBand = field(repr=False, compare=False)
    _level: Array = field(repr=False, compare=False)
    _side: str = field(repr=False, compare=False)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Return the indices whose fitted quantile cannot be told from the threshold."""
        z = Estimate(0.0, 1.0).interval(level)[1]
        low, high = self._band.invert(self._level, z)
        if self._side == "below":
            low, high = -high, -low
        return shaped(low, np.shape(self.value)), shaped(high, np.shape(self.value))


@dataclass(frozen=True)
class FailureProbability(Estimate):
    """An :class:`Estimate` of a failure probability; arrays for several thresholds or outputs.

    From four moments, the error bar covers sampling alone, not the error of describing a
    distribution by them. Intervals are then lopsided in a far tail, so use :meth:`interval` there.

    Attributes:
        reliability_index: The :class:`Estimate` of ``beta``, with ``value = Phi(-beta)``.
        threshold: The thresholds.
        warnings: Where the method is unreliable or does not apply, after the result's own warnings.
        doubtful: For each value, whether there is a sign that four moments do not determine it, or
            its complement, to within a factor of two. The warnings say which sign.

    Examples:
        >>> total = cvs.FunctionModel(lambda x: x @ [3.0, 4.0], [stats.norm()] * 2)
        >>> moments = cvs.estimate(total, moments=4, seed=1)
        >>> round(cvs.failure_probability(moments, 10.0).reliability_index.value, 1)
        2.0
    """

    reliability_index: Estimate
    threshold: Any
    warnings: list[str] = field(default_factory=list)
    doubtful: Any = False

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Return the reliability index's interval as probabilities, which stay within 0 and 1."""
        low, high = self.reliability_index.interval(level)
        return ndtr(-high), ndtr(-low)

    def to_dict(self) -> dict[str, Any]:
        """Return the estimate in the types of JSON."""
        return super().to_dict() | {
            "reliability_index": self.reliability_index.to_dict(),
            "threshold": plain(self.threshold),
            "warnings": self.warnings,
            "doubtful": plain(self.doubtful),
        }


def from_moments(result: Result, threshold: Any, side: str) -> FailureProbability:
    """Return the probability by the fourth-moment method, and issue its warnings on rank 0."""
    check_side(side)
    if result.moments < 4:
        raise ValueError(
            f"the fourth-moment method needs a result with moments=4, not {result.moments}"
        )
    thresholds = checked_thresholds(threshold)
    band = QuantileBand.fit(result._moments)
    level = _standardised(result, thresholds[..., None])
    u = band.cubic.invert(level)
    beta = u if side == "above" else -u
    error, beta_error = _standard_errors(band, level, u)

    doubtful, doubts = _doubts(result, band, thresholds, level, u)
    found = _inherited_warnings(result) + doubts
    for message in found if result._prints else ():
        warnings.warn(message, stacklevel=3)
    value, error, beta, beta_error, doubtful = (
        shaped(array, thresholds.shape + result._shape)
        for array in (ndtr(-beta), error, beta, beta_error, doubtful)
    )
    index = ReliabilityIndex(beta, beta_error, band, level, side)
    return FailureProbability(
        value, error, index, shaped(thresholds, thresholds.shape), found, doubtful
    )


def check_side(side: Any) -> None:
    """Check the name of a side of a threshold."""
    if not isinstance(side, str) or side not in ("above", "below"):
        raise ValueError(f"side must be 'above' or 'below', not {shown(side)}")


def checked_thresholds(threshold: Any) -> Array:
    """Return finite thresholds as an array."""
    thresholds = check_numbers(
        "threshold", threshold, "a real number or a rectangular array of them"
    )
    if not (finite := np.isfinite(thresholds)).all():
        raise ValueError(f"a threshold must be finite, not {thresholds[~finite][0]}")
    return thresholds


def _standardised(result: Result, responses: Array) -> Array:
    """Return distances from the mean in standard deviations, with the outputs on the last axis."""
    moments = result._moments
    with np.errstate(over="ignore"):  # an infinite distance is handled like any other far one
        centred = (responses - moments.origin) / moments.unit - moments.values[:, 0]
        return np.asarray(centred / shape_of(moments.values)[0])


def _standard_errors(band: QuantileBand, level: Array, u: Array) -> tuple[Array, Array]:
    """Return the errors of the probability and of the index."""
    low, high = band.invert(level, 1.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        linear = band.error(u) / np.abs(band.cubic.slope(u))
    # Where the cubic is nearly flat, the delta method's error far exceeds the band's.
    error = np.where(linear <= high - low, linear, (high - low) / 2)
    return np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi) * error, error


def _inherited_warnings(result: Result) -> list[str]:
    found = list(result.warnings)
    if not result.converged and not any(text.startswith("not converged") for text in found):
        found.insert(0, f"not converged: {result.reason}")
    return [f"the result behind this probability has a warning: {text}" for text in found]


def _doubts(
    result: Result, band: QuantileBand, thresholds: Array, level: Array, u: Array
) -> tuple[Array, list[str]]:
    """Return which values are doubtful, and why. Each is counted under its gravest cause alone."""
    outputs = level.shape[-1]
    saved = next(iter(result.paired_samples.values()), np.empty(0))
    ordered = np.sort(_standardised(result, saved.reshape(-1, outputs)), axis=0)
    doubtful, found = np.zeros(level.shape, dtype=bool), []

    _, skewness, kurtosis = shape_of(result._moments.values)
    for flags, cause in _output_signs(band, skewness, kurtosis, ordered):
        if (new := flags & ~doubtful).any():
            i = np.argwhere(new)[0][-1]
            count = new.reshape(-1, outputs).any(axis=0).sum()
            which = f" (output {i}; {count} of {outputs} in all)" if result._shape else ""
            found.append(cause.format(skewness=skewness[i], kurtosis=kurtosis[i], which=which))
            doubtful |= new

    for flags, cause in _threshold_signs(band, level, u, ordered):
        if (new := flags & ~doubtful).any():
            *where, i = np.argwhere(new)[np.abs(level[new]).argmin()]
            which = f" for output {i}" if result._shape else ""
            found.append(
                f"{new.sum()} of {new.size} thresholds {cause} (the nearest is "
                f"{thresholds[tuple(where)]:.6g}{which}), so the probability may be far off, "
                f"whatever the error bar says; {REMEDY}"
            )
            doubtful |= new
    return doubtful, found[::-1]


def _output_signs(
    band: QuantileBand, skewness: Array, kurtosis: Array, ordered: Array
) -> list[tuple[Array, str]]:
    """Return what casts doubt on every threshold of an output, the gravest first."""
    shape = (
        "the response{which} is too far from Gaussian: "
        "a skewness of {skewness:.2f} and a kurtosis of {kurtosis:.2f}"
    )
    return [
        (
            np.isnan(kurtosis),
            "the response{which} has no positive variance, so the probability is NaN; "
            "unless it is constant, take more samples",
        ),
        (
            np.isnan(band.cubic.a1),
            f"{shape} lie outside the range of the fourth-moment method, "
            f"so the probability is NaN; {REMEDY}",
        ),
        (
            ~np.isfinite(band.covariance).all(axis=(1, 2)),
            "the moments of the response{which} have no error bars, so the error of the "
            "probability is unknown; take more samples",
        ),
        (
            (np.abs(skewness) > LARGEST_SKEWNESS)
            | (kurtosis != np.clip(kurtosis, *KURTOSIS_RANGE)),
            f"{shape} make the fourth-moment method unreliable, "
            f"whatever the error bar says; {REMEDY}",
        ),
        (
            tail_checks.discrete(ordered),
            "the response{which} takes the same value in many samples, but the fourth-moment "
            f"method assumes a continuous distribution; {REMEDY}",
        ),
    ]


def _threshold_signs(
    band: QuantileBand, level: Array, u: Array, ordered: Array
) -> list[tuple[Array, str]]:
    """Return what casts doubt on single thresholds, the gravest first."""
    low, high = band.cubic.branch()
    under = (level < band.cubic(low)) & (low > 1 - REACH)
    over = (level > band.cubic(high)) & (high < REACH - 1)
    return [
        (
            under | over,
            "lie outside the range that the fitted distribution covers, and are given the "
            "probability at its end",
        ),
        (
            tail_checks.extrapolated(band, u, level),
            f"lie in a tail of under {tail_checks.MIN_PROBABILITY:g}, where any fit to four "
            "moments is an extrapolation",
        ),
        (
            tail_checks.short_tail(band, u),
            "lie in a short or bounded tail, whose end four moments do not locate",
        ),
        (
            tail_checks.rests_on_kurtosis(band, u),
            "lie where the tail depends on moments beyond the fourth",
        ),
        (
            tail_checks.contradicted(band, level, ordered),
            "lie in a tail where the run's own samples contradict the fitted distribution",
        ),
    ]
