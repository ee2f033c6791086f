"""The precision that a run has reached after each round."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dolfinx_cvs._typing import Group
from dolfinx_cvs.results.result import MOMENT_NAMES
from dolfinx_cvs.statistics.estimator import Moments

MAX_RELATIVE_ERROR = 1e6  # of a moment that is zero; JSON has no infinity


def with_round(
    history: list[dict[str, float]], moments: Moments, solves: float, sizes: Mapping[Group, int]
) -> list[dict[str, float]]:
    """Add the cost so far, and each moment's largest error relative to its largest value.

    The entry replaces the last one if a resumed run has drawn nothing since.
    """
    # In the largest output's units, since the powers of the response's own may overflow.
    units = replace(moments, unit=moments.unit / moments.unit.max()).units
    largest = (moments.magnitudes * units).max(axis=0)
    errors = np.minimum((moments.errors * units).max(axis=0), MAX_RELATIVE_ERROR * largest)
    relative = errors / np.where(largest > 0, largest, 1.0)
    effort = {"equivalent_solves": float(solves), "draws": sum(sizes.values())}
    earlier = history[:-1] if history and history[-1]["draws"] == effort["draws"] else history
    return [*earlier, effort | dict(zip(MOMENT_NAMES, relative.tolist()))]


def errors_of(entry: Mapping[str, float]) -> dict[str, float]:
    """Return an entry's relative errors, by the names that the progress report shows."""
    names = (name for name in (*MOMENT_NAMES, "estimate") if name in entry)
    return {name.split("_")[0]: entry[name] for name in names}
