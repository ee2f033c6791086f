"""Which column of a sample file plays which part in ``dolfinx-cvs aggregate``.

A column of the paired file is known by its position there, counting columns that are not read.
"""

import dataclasses
import math
import os
import re
from argparse import Namespace
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import dolfinx_cvs as cvs
from dolfinx_cvs._typing import Array
from dolfinx_cvs.cli.tables.files import read_table
from dolfinx_cvs.cli.tables.names import is_automatic, match_names, resembles, units_differ
from dolfinx_cvs.cli.tables.table import SampleFileError, Table, column_index
from dolfinx_cvs.statistics.two_samples import distributions_differ


@dataclass
class _Columns:
    """The paired file, and what the result will say about how the files were read."""

    path: str
    table: Table
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        table = self.table
        self.names = [name if table.named else f"column {name}" for name in table.header]
        self.values = dict(zip(table.positions, table.columns))
        self.pass_on(self.path, table)

    def pass_on(self, path: str, table: Table) -> None:
        self.notes += [f"{path}: {note}" for note in table.notes]
        self.warnings += [f"{path}: {warning}" for warning in table.warnings]

    def find(self, key: str) -> int:
        try:
            return column_index(self.table.header, key)
        except SampleFileError as error:
            raise SampleFileError(f"{self.path}: {error}") from None

    def listed(self, positions: Iterable[int]) -> str:
        return ", ".join(self.names[i] for i in positions)

    def counts_rows(self, position: int) -> bool:
        return _counts_rows(self.values[position])


def aggregate_files(arguments: Namespace) -> cvs.Result:
    """Aggregate a file's columns, with the controls' further samples or known moments."""
    _check_options(arguments)
    paired, high, low = _read_paired(arguments)
    first = paired.table.positions[0] if high is None else high
    known = _known_moments(arguments, paired, first, low)

    def controls_of(response: int) -> list[int]:
        return [i for i in paired.values if i != response] if low is None else low

    further, named = None, dict[int, int]()
    if arguments.extra is not None:
        further = read_table(arguments.extra, ragged=True, decimal=arguments.decimal)
        paired.pass_on(arguments.extra, further)
        sampled = [i for i in controls_of(first) if i not in known]
        named = _named_columns(paired, further, arguments.extra, first, sampled)
    if high is None:
        high = _choose_response(paired, further, named, known, low)
    controls = controls_of(high)
    if high in controls or high in known:
        raise ValueError(
            f"{paired.names[high]} cannot be both the high-fidelity column and a control; "
            "--low and --known are for controls"
        )

    extra: dict[int, Array] = {}
    if further is not None:
        sampled = [i for i in controls if i not in known]
        extra = _extra_samples(arguments, paired, further, named, high, sampled)
    used = sorted(known.keys() | extra.keys(), key=controls.index)
    if unused := [i for i in controls if i not in used]:
        paired.warnings.append(
            f"not used as controls, for want of --extra or --known: {paired.listed(unused)}"
            + "; if one of them is the response, give --high" * (arguments.high is None and not low)
        )
    if len(paired.names) > 1:
        paired.notes.insert(0, f"the high-fidelity samples are those of {paired.names[high]}")
    result = _aggregate(arguments, paired, high, used, extra, known)
    return dataclasses.replace(
        result, notes=paired.notes + result.notes, warnings=result.warnings + paired.warnings
    )


def _check_options(arguments: Namespace) -> None:
    if not 1 <= arguments.moments <= 4:
        raise ValueError(f"--moments must be from 1 to 4, not {arguments.moments}")
    if arguments.json and arguments.json != "-":
        path = Path(arguments.json)
        if os.path.isdir(path) or not os.access(
            path if os.path.exists(path) else path.parent, os.W_OK
        ):
            raise ValueError(f"cannot write {path}: it must be a file in a writable directory")


def _read_paired(arguments: Namespace) -> tuple[_Columns, int | None, list[int] | None]:
    """Read the paired file, and find the columns that ``--high`` and ``--low`` name."""
    high, low = arguments.high, arguments.low
    chosen = [high, *low] if high is not None and low is not None else None
    table = read_table(arguments.file, decimal=arguments.decimal, use=chosen)
    paired = _Columns(arguments.file, table)
    for key in ([] if high is None else [high]) + (low or []):
        if paired.find(key) not in paired.values:  # remarks: reading them names the line
            read_table(arguments.file, decimal=arguments.decimal, use=[key])
    return (
        paired,
        None if high is None else paired.find(high),
        None if low is None else list(dict.fromkeys(map(paired.find, low))),
    )


def _known_moments(
    arguments: Namespace, paired: _Columns, first: int, low: list[int] | None
) -> dict[int, list[float]]:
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


def _known_column(paired: _Columns, name: str, first: int) -> int | None:
    if found := match_names(paired.names, [name], first):
        (column,) = found
        return None if units_differ(paired.names[column], name) else column
    try:
        return paired.find(name)
    except SampleFileError:
        return None


def _named_columns(
    paired: _Columns, further: Table, path: str, first: int, sampled: list[int]
) -> dict[int, int]:
    """Return which column of the extra file bears the name of each paired column, if any does."""
    if not further.named:
        return {}
    named = match_names(paired.names, further.names, first)
    # numpy.savez calls the first array of each file arr_0, whatever it holds.
    from_the_start = further.names == paired.table.names[: len(further.names)]
    only_numbered = from_the_start and all(map(is_automatic, further.names))
    if only_numbered and len(further.names) == len(sampled) and not named.keys() >= set(sampled):
        paired.warnings.append(
            f"the names in {path} only number its columns, so these were matched in order; "
            "give the columns names of their own if that is wrong"
        )
        return {}
    return named


def _choose_response(
    paired: _Columns,
    further: Table | None,
    named: dict[int, int],
    known: Collection[int],
    low: list[int] | None,
) -> int:
    """Take the first column or, if that is a control, the only one that is not."""
    first, *others = paired.values
    controls = {*named, *known, *(low or ())}
    wanted = [i for i in (others if low is None else low) if i not in known]
    # An extra file that serves every other column may well hold the response's too.
    serves_others = bool(wanted) and named.keys() >= set(wanted)
    if first not in controls or (serves_others and first not in {*known, *wanted}):
        if not paired.counts_rows(first):
            return first
        if not named:
            raise ValueError(
                f"{paired.path}: the first column, {paired.names[first]}, only counts the rows; "
                "name the columns to use with --high and --low"
            )
    left = [i for i in paired.values if i not in controls and not paired.counts_rows(i)]
    # A name that matches nothing may be a misspelling of the column that is left.
    strays = _stray_names(further, named) if further and named else []
    if len(left) == 1 and not strays:
        paired.notes.append(
            f"{paired.names[left[0]]} was taken as the response, since no other column of samples "
            "lacks both extra samples and known moments; --high chooses another"
        )
        return left[0]
    if not left:
        doubt = "every column has extra samples or known moments, or is in --low"
    elif len(left) == 1:
        doubt = f"it may be {paired.listed(left)}, unless the extra {strays[0]!r} means that column"
    else:
        doubt = f"it is not {paired.names[first]}, but may be any of {paired.listed(left)}"
    raise ValueError(
        f"{paired.path}: which column is the response is ambiguous: {doubt}; name it with --high"
    )


def _stray_names(further: Table, named: dict[int, int]) -> list[str]:
    """Return the names of the extra file's columns of samples that match no paired column."""
    return [
        name
        for j, name in enumerate(further.names)
        if j not in named.values() and not _counts_rows(further.columns[j])
    ]


def _counts_rows(values: Array) -> bool:
    return len(values) > 2 and bool((values[1:] == values[:-1] + 1).all() and np.ptp(values))


def _extra_samples(
    arguments: Namespace,
    paired: _Columns,
    further: Table,
    named: dict[int, int],
    high: int,
    sampled: list[int],
) -> dict[int, Array]:
    """Return the further samples of those controls that the extra file serves."""
    path, response = arguments.extra, paired.names[high]
    if not sampled:
        paired.warnings.append(f"{path} was not used, since no control is left that needs it")
        return {}
    matches = {i: named[i] for i in sampled if i in named}
    if not named and len(further.columns) == len(sampled):
        matches = _in_order(paired, further, path, sampled)
    elif high in named and any(i not in named and not paired.counts_rows(i) for i in sampled):
        lacking = paired.listed(i for i in sampled if i not in named)
        raise ValueError(
            f"{path} holds samples of {response}, the high-fidelity column, but none of {lacking}; "
            "extra samples are for controls, so correct --high, --low or the names in the file"
        )
    elif not matches:
        raise ValueError(
            f"{path} has the columns {list(further.names)}, but needs one for each of the controls "
            f"{[paired.names[i] for i in sampled]}; name its columns as in {paired.path}, or "
            "choose the controls with --low"
        )
    else:
        if high in named:
            paired.warnings.append(
                f"{path} also holds samples of {response}, the response, which were not used"
                + "; if that column is a control, give --high" * (arguments.high is None)
            )
        if strays := _stray_names(further, named):
            paired.warnings.append(
                f"{path}: not used, since {paired.path} has no such column: {', '.join(strays)}"
            )
        if spare := [i for i in named if i != high and i not in sampled]:
            paired.notes.append(
                f"{path}: not used, as known or not among the controls: {paired.listed(spare)}"
            )
    if arguments.low is None:
        for i in [i for i in matches if paired.counts_rows(i)]:
            del matches[i]
            paired.notes.append(f"{paired.names[i]} only counts the rows, and is no control")
    for i, j in matches.items():
        _compare_samples(paired, i, further.names[j], further.columns[j], path)
    return {i: further.columns[j] for i, j in matches.items()}


def _in_order(paired: _Columns, further: Table, path: str, sampled: list[int]) -> dict[int, int]:
    """Match by position, and say so."""
    labels = [name if further.named else f"column {name}" for name in further.names]
    pairs = ", ".join(f"{label} as {paired.names[i]}" for label, i in zip(labels, sampled))
    cause = f"shares no names with {paired.path}" if further.named else "has no names"
    paired.notes.append(f"{path} {cause}, so its columns were taken in order: {pairs}")
    if further.named and paired.table.named:
        for label, i in zip(labels, sampled):
            alike = [name for name in paired.names if resembles(name, label)]
            if alike and paired.names[i] not in alike:
                paired.warnings.append(
                    f"{path}: {label} was taken as {paired.names[i]}, though its name is more like "
                    f"{alike[0]}; if that is wrong, name the columns as in {paired.path}"
                )
    return {i: j for j, i in enumerate(sampled)}


def _compare_samples(paired: _Columns, i: int, label: str, extra: Array, path: str) -> None:
    """Check that extra samples are new ones of the same quantity; any others bias the result."""
    name, own = paired.names[i], paired.values[i]
    differ = distributions_differ(own, extra)
    if units_differ(name, label):
        doubt = f"{label} in {path} and {name} in {paired.path} state different units"
        if differ:
            raise ValueError(f"{doubt}; convert one of them")
        paired.warnings.append(f"{doubt}, and were not converted")
    # Equal values are to be expected only of a response that takes few values.
    if len(np.unique(own)) > len(own) / 2 and any(
        np.array_equal(own, part) for part in (extra[: len(own)], extra[-len(own) :])
    ):
        paired.warnings.append(
            f"{path} repeats the paired samples of {name}, so the error bars are too small; "
            "remove those rows from it"
        )


def _aggregate(
    arguments: Namespace,
    paired: _Columns,
    high: int,
    used: list[int],
    extra: dict[int, Array],
    known: dict[int, list[float]],
) -> cvs.Result:
    """Call :func:`dolfinx_cvs.aggregate`, and put its complaints in terms of the files."""
    try:
        with np.errstate(over="raise"):
            result = cvs.aggregate(
                paired.values[high],
                [paired.values[i] for i in used],
                extra=[extra.get(i) for i in used],
                known=[known.get(i) for i in used],
                moments=arguments.moments,
                names=[paired.names[i] for i in (high, *used)],
            )
            result.to_dict()  # Moments take their units, and may overflow, only when read.
            return result
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        raise ValueError(
            "the numbers are too large, or too different in size, for their moments to be "
            "computed; look for a stand-in for failed samples, such as 1e300, change the units, "
            "or lower --moments"
        ) from error
    except ValueError as error:
        message = re.sub(
            r"extra\[(\d+)\]|\bhigh(?= has)",
            lambda m: (
                f"{arguments.extra}, for {paired.names[used[int(m[1])]]}," if m[1] else paired.path
            ),
            str(error),
        )
        raise ValueError(message.replace("moments=", "--moments ")) from error
