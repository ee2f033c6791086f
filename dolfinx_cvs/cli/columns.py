"""Which column of a sample file plays which part in ``dolfinx-cvs aggregate``."""

import dataclasses
from argparse import Namespace

import numpy as np

import dolfinx_cvs as cvs
from dolfinx_cvs._typing import Array
from dolfinx_cvs.cli.tables.files import read_table
from dolfinx_cvs.cli.tables.table import Table, column_index


def aggregate_files(arguments: Namespace) -> cvs.Result:
    """Aggregate a file's columns, with the controls' further samples or known moments."""
    names, columns, notes = _paired_columns(arguments)
    known = _known_moments(arguments.known, names[1:])
    extra: dict[int, Array] = {}
    if arguments.extra is not None:
        sampled = [i for i in range(1, len(names)) if i not in known]
        further = read_table(arguments.extra, ragged=True, decimal=arguments.decimal)
        extra = dict(zip(sampled, _matching(further, [names[i] for i in sampled], arguments.extra)))
    used = sorted(known.keys() | extra.keys())
    unused = [name for i, name in enumerate(names) if i and i not in used]
    result = cvs.aggregate(
        columns[0],
        [columns[i] for i in used],
        extra=[extra.get(i) for i in used],
        known=[known.get(i) for i in used],
        moments=arguments.moments,
        names=[names[i] for i in (0, *used)],
    )
    warnings = [f"not used as controls, for want of --extra or --known: {', '.join(unused)}"]
    return dataclasses.replace(
        result, notes=notes, warnings=result.warnings + warnings * bool(unused)
    )


def _paired_columns(arguments: Namespace) -> tuple[list[str], list[Array], list[str]]:
    """Return the names and values of the high-fidelity column and then of the controls."""
    high, low = arguments.high, arguments.low
    chosen = [high, *low] if high is not None and low is not None else None
    table = read_table(arguments.file, decimal=arguments.decimal, use=chosen)
    order = list(range(len(table.names)))
    if chosen is None:
        first = 0 if high is None else column_index(table.names, high)
        others = (
            [i for i in order if i != first]
            if low is None
            else [column_index(table.names, key) for key in low]
        )
        order = [first, *others]
    names = [table.names[i] if table.named else f"column {table.names[i]}" for i in order]
    if names[0] in names[1:] and (high is not None or low is not None):
        raise ValueError(f"{names[0]} cannot be both the high-fidelity column and a control")
    columns = [table.columns[i] for i in order]
    if high is None and len(columns[0]) > 2 and (np.diff(columns[0]) == 1).all():
        raise ValueError(
            f"{arguments.file}: the first column, {names[0]}, only counts the rows; "
            "name the columns to use with --high and --low"
        )
    return names, columns, [f"the high-fidelity samples are those of {names[0]}"] * (len(names) > 1)


def _known_moments(settings: list[str], controls: list[str]) -> dict[int, list[float]]:
    known = {}
    for setting in settings:
        name, _, numbers = setting.rpartition("=")
        matches = [
            i for i, control in enumerate(controls, 1) if control in (name, f"column {name}")
        ]
        if not matches:
            raise ValueError(
                f"--known {setting} must begin with one of the controls {controls} and '='"
            )
        try:
            known[matches[0]] = [float(number) for number in numbers.split(",")]
        except ValueError:
            raise ValueError(
                f"--known {setting} must end in numbers: NAME=MEAN,VARIANCE,..."
            ) from None
    return known


def _matching(table: Table, controls: list[str], path: str) -> list[Array]:
    """Return the controls' further samples: by name if the names agree, and otherwise in order."""
    lowered = [name.casefold() for name in table.names]
    found = [table.named and name.casefold() in lowered for name in controls]
    if controls and all(found):
        return [table.column(name) for name in controls]
    if any(found) or len(table.columns) != len(controls):
        raise ValueError(
            f"{path} has the columns {list(table.names)}, but needs one for each of the "
            f"controls {controls}"
        )
    return list(table.columns)
