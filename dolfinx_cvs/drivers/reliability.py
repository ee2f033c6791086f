"""Failure probabilities from the first four moments."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtr

from dolfinx_cvs._typing import Array
from dolfinx_cvs.drivers.result import Estimate, Result, plain, shaped
from dolfinx_cvs.statistics.fourth_moment import REACH, CubicNormal

LARGEST_SKEWNESS = 1.0
KURTOSIS_RANGE = (2.0, 6.0)
STEP = 1e-6


@dataclass(frozen=True)
class FailureProbability(Estimate):
    """An :class:`Estimate` of a failure probability; arrays for several thresholds or outputs.

    The error bar covers sampling alone, not the error of describing a distribution by four moments.

    Attributes:
        reliability_index: The :class:`Estimate` of ``beta``, with ``value = Phi(-beta)``.
        threshold: The thresholds.
        warnings: Where the method is unreliable or does not apply.
    """

    reliability_index: Estimate
    threshold: Any
    warnings: list[str] = field(default_factory=list)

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
        }


def failure_probability(
    result: Result, threshold: Any, *, side: str = "above"
) -> FailureProbability:
    """Return the probability that the response passes a threshold, by the fourth-moment method.

    Its warnings are also issued as Python warnings, on rank 0.

    Args:
        result: A result with ``moments=4``.
        threshold: A number, or an array for a curve. For a vector response, the outputs are the
            last axis of the answer.
        side: Whether failure is a response ``"above"`` or ``"below"`` the threshold.

    References:
        Acevedo, Zhang, Valdebenito and Faes, "Reliability analysis combining method of moments
        with control variates".
    """
    if side not in ("above", "below"):
        raise ValueError(f"side must be 'above' or 'below', not {side!r}")
    if result.moments < 4:
        raise ValueError(
            f"the fourth-moment method needs a result with moments=4, not {result.moments}"
        )
    levels = np.asarray(threshold, dtype=float)
    if not np.isfinite(levels).all():
        raise ValueError(f"a threshold must be finite, not {threshold}")
    moments = result._moments
    standard = (levels[..., None] - moments.origin) / moments.unit
    sign = 1.0 if side == "above" else -1.0

    def index(values: Array) -> Array:
        cubic, level = _fit(values, standard)
        return sign * cubic.invert(level)

    beta = index(moments.values)
    steps = STEP * np.eye(4)
    slopes = [(index(moments.values + h) - index(moments.values - h)) / (2 * STEP) for h in steps]
    error = moments.error_of(np.stack(slopes, axis=-1))
    density = np.exp(-(beta**2) / 2) / np.sqrt(2 * np.pi)

    found = _warnings(moments.values, standard)
    for message in found if result._prints else ():
        warnings.warn(message, stacklevel=2)
    value, std_error, beta, error = (
        shaped(array, levels.shape + result._shape)
        for array in (ndtr(-beta), density * error, beta, error)
    )
    return FailureProbability(
        value, std_error, Estimate(beta, error), shaped(levels, levels.shape), found
    )


def _shape_of(values: Array) -> tuple[Array, Array, Array]:
    std = np.sqrt(np.where(values[:, 1] > 0, values[:, 1], np.nan))
    return std, values[:, 2] / std**3, values[:, 3] / std**4


def _fit(values: Array, thresholds: Array) -> tuple[CubicNormal, Array]:
    std, skewness, kurtosis = _shape_of(values)
    return CubicNormal.fit(skewness, kurtosis), (thresholds - values[:, 0]) / std


def _warnings(values: Array, thresholds: Array) -> list[str]:
    _, skewness, kurtosis = _shape_of(values)
    cubic, level = _fit(values, thresholds)
    undefined = np.isnan(cubic.a1)
    far = (np.abs(skewness) > LARGEST_SKEWNESS) | (kurtosis != np.clip(kurtosis, *KURTOSIS_RANGE))
    found = []
    for flags, verdict in (
        (undefined, "lie outside the range of the fourth-moment method, so the probability is NaN"),
        (far & ~undefined, "make the fourth-moment method unreliable, whatever the error bar says"),
    ):
        if flags.any():
            i = np.argmax(flags)
            found.append(
                f"the response is too far from Gaussian: a skewness of {skewness[i]:.2f} and a "
                f"kurtosis of {kurtosis[i]:.2f} {verdict}"
            )
    low, high = cubic.branch()
    outside = ((level < cubic(low)) & (low > 1 - REACH)) | (
        (level > cubic(high)) & (high < REACH - 1)
    )
    if outside.any():
        found.append(
            f"{outside.sum()} of {outside.size} thresholds lie outside the range that the fitted "
            "distribution covers; the probability at the end of that range is given, as a bound"
        )
    return found
