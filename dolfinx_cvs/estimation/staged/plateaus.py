"""Outputs that stay at one value until they fail, as a plastic strain or a flag does.

A smooth fit would ripple about that value, and so about a threshold near it. Any value on the safe
side serves as well, so the plateau is given a slope.
"""

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.controls.fitting.ridge import fit_ridge

FEWEST_TIED = 3  # equal values, which a smooth response never has
FEWEST_TO_EXTEND = 8  # different values off the plateau, whose trend can be continued under it


def on_plateau(margins: Array) -> Array:
    """Flag the least of one output's margins, if they are tied and do not fail."""
    is_least = margins == margins.min()
    return is_least & (is_least.sum() >= FEWEST_TIED) & (margins <= 0)


def sloped(theta: Array, margins: Array, bounded: Array) -> Array:
    """Return one output's margins with others, which do not fail either, for its plateau."""
    if not (flat := on_plateau(margins)).any() or flat.all():
        return margins
    level, others = margins.min(), margins[~flat]
    if len(np.unique(others)) < FEWEST_TO_EXTEND:
        # A fit crosses a step half way, so that is where the threshold should lie.
        return np.where(flat, min(level, -others.min()), margins)
    trend = fit_ridge(theta[~flat], others[:, None], np.ones(len(others)), None, bounded, False)
    return np.where(flat, level - np.abs(trend(theta)[:, 0] - level), margins)
