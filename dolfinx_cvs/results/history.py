"""The precision that a run has reached after each round."""

from collections.abc import Mapping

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
    largest = (moments.magnitudes * moments.units).max(axis=0)
    errors = np.minimum((moments.errors * moments.units).max(axis=0), MAX_RELATIVE_ERROR * largest)
    relative = errors / np.where(largest > 0, largest, 1.0)
    effort = {"equivalent_solves": float(solves), "draws": sum(sizes.values())}
    earlier = history[:-1] if history and history[-1]["draws"] == effort["draws"] else history
    return [*earlier, effort | dict(zip(MOMENT_NAMES, relative.tolist()))]


def precision_text(entry: Mapping[str, float]) -> str:
    """Return an entry as the progress report shows it."""
    names = [name for name in (*MOMENT_NAMES, "estimate") if name in entry]
    errors = (f"{n.split('_')[0]} {100 * entry[n]:.2g}%" for n in names)
    return ("error of " + ", ".join(errors)) * bool(names)
