"""The controls' exact moments, from ``--known``."""

import math
from argparse import Namespace

from dolfinx_cvs.cli.columns.paired import Columns
from dolfinx_cvs.cli.tables.names import match_names, units_differ
from dolfinx_cvs.cli.tables.table import SampleFileError


def known_moments(
    arguments: Namespace, paired: Columns, first: int, low: list[int] | None
) -> dict[int, list[float]]:
    """Return the moments that were given, by column."""
    known: dict[int, list[float]] = {}
    allowed = list(paired.values) if low is None else low
    for setting in arguments.known:
        name, _, numbers = setting.rpartition("=")
        column = _known_column(paired, name, first)
        if column is None or column not in allowed:
            controls = [paired.names[i] for i in allowed if i != first or low]
            raise ValueError(
                f"--known {setting} must begin with one of the controls {controls} and '='"
            )
        try:
            moments = [float(number) for number in numbers.split(",")]
        except ValueError:
            moments = [math.nan]
        if not all(map(math.isfinite, moments)):
            raise ValueError(f"--known {setting} must end in numbers: NAME=MEAN,VARIANCE,...")
        if len(moments) < arguments.moments:
            raise ValueError(
                f"--known {setting} has too few moments: --moments {arguments.moments} needs "
                f"{arguments.moments}; give more, or lower --moments"
            )
        if min(moments[1::2], default=0) < 0:
            raise ValueError(f"--known {setting} has a negative variance or other even moment")
        if known.setdefault(column, moments) != moments:
            raise ValueError(f"--known gives {paired.names[column]} two sets of moments; give one")
    return known


def _known_column(paired: Columns, name: str, first: int) -> int | None:
    if found := match_names(paired.names, [name], first):
        (column,) = found
        return None if units_differ(paired.names[column], name) else column
    try:
        return paired.find(name)
    except SampleFileError:
        return None
