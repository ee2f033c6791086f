"""From cells to numbers, whatever the decimal mark and the way of writing exponents."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_cvs.cli.tables.lines import ERROR_VALUE
from dolfinx_cvs.cli.tables.table import SampleFileError

_MINUS = re.compile("[\u2212\u2013]")

MISSING = re.compile(
    rf"[-+]?(?:nan(?:\(\w*\))?|inf(?:inity)?|∞)|n/?a|n\.a\.|<na>|null|none|missing|failed"
    rf"|[-\u2013\u2014.?]|\*+|#+|{ERROR_VALUE}",
    re.IGNORECASE,
)
STARTS_AS_NUMBER = re.compile(r"[-+\u2212\u2013<>~≈$€£('=\s]*[.,]?\d")
_FORTRAN_EXPONENT = re.compile(r"[dD]|(?<=[\d.])(?=[-+])")
#: A whole number with at most one thousands separator, unless that is a decimal mark.
_AMBIGUOUS = re.compile(r"[-+]?(?:[1-9]\d{0,2}[.,]\d{3}|\d{1,3})")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}'\u2019\s]\d{{3}})+)"
    # Fortran drops the letter from an exponent of three digits: 1.0-105.
    return re.compile(
        rf"[-+]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][-+]?\d+)?"
        rf"|\d?[{decimal}]\d+[-+]\d{{3}})"
    )


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class Column(NamedTuple):
    """The cells of a column and the numbers of their lines."""

    name: str
    cells: list[str]
    numbers: list[int]

    def error(self, row: int, cause: str) -> SampleFileError:
        """Return an error that names a cell's line and column."""
        return SampleFileError(f"line {self.numbers[row]}, column {self.name!r}: {cause}")


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    cell = _MINUS.sub("-", cell)
    return any(pattern.fullmatch(cell) for pattern in NUMBER.values())


def _marked_numbers(columns: list[Column], mark: str) -> Iterator[tuple[Column, int, str]]:
    for column in columns:
        if mark in "".join(column.cells):
            for row, cell in enumerate(column.cells):
                if mark in cell and is_number(number := _MINUS.sub("-", cell.strip())):
                    yield column, row, number


def detect_decimal(columns: list[Column], delimiter: str) -> str:
    """Return the decimal mark, provided that the numbers leave no doubt about it."""
    comma = next(_marked_numbers(columns, ","), None)
    point = next(_marked_numbers(columns, "."), None)
    if comma and point:
        # Only a number such as 1,234.5 shows that one of the two marks groups thousands.
        for mark in ",.":
            for _, _, number in _marked_numbers(columns, mark):
                if number.count(",") + number.count(".") > 1:
                    return "." if NUMBER["."].fullmatch(number) else ","
        column, row, number = comma
        raise column.error(
            row,
            f"{number!r} has a comma, but {point[2]!r} on line {column.numbers[point[1]]} has a "
            "point; make them agree, or pass --decimal . or --decimal , if one marks thousands",
        )
    # Semicolons come from the countries where 1.234 is above a thousand.
    doubtful = comma or (point if delimiter == ";" else None)
    if doubtful is None:
        return "."
    mark, other = (",", ".") if comma else (".", ",")
    for _, _, number in _marked_numbers(columns, mark):
        if not _AMBIGUOUS.fullmatch(number):
            return mark if NUMBER[mark].fullmatch(number) else other
    column, row, number = doubtful
    raise column.error(
        row,
        f"{number!r} is ambiguous; pass --decimal {mark} if it is {number.replace(',', '.')} "
        f"or --decimal {other} if it is {number.replace(mark, '')}",
    )


def parse_column(column: Column, decimal: str) -> np.ndarray:
    """Return a column's values, or name the first cell that is not a finite number."""
    values = _parse_plain(column.cells, decimal)
    if values is None:
        values = np.array([_parse_cell(column, row, decimal) for row in range(len(column.cells))])
    return values


def _parse_plain(cells: list[str], decimal: str) -> np.ndarray | None:
    """Convert a whole column at once, or return None if some cell needs a closer look."""
    text = "\n".join(cells)
    # Python would read 1_000, and would take a point between thousands for the decimal mark.
    if "_" in text or (decimal == "," and "." in text):
        return None
    if decimal == "," or "D" in text:
        cells = text.replace(decimal, ".").replace("D", "e").split("\n")
    try:
        values = np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _parse_cell(column: Column, row: int, decimal: str) -> float:
    cell = column.cells[row].strip()
    number = _MINUS.sub("-", cell)
    if not NUMBER[decimal].fullmatch(number):
        raise column.error(row, _why_not_a_number(cell, decimal))
    number = re.sub(rf"[^-+\deEdD{decimal}]", "", number).replace(",", ".")
    value = float(_FORTRAN_EXPONENT.sub("e", number))
    if not math.isfinite(value):
        raise column.error(row, f"{cell[:40]!r} is too large for double precision")
    return value


def _why_not_a_number(cell: str, decimal: str) -> str:
    if not cell:
        return "the value is missing"
    if cell == "-":
        return "'-' is a missing value; a row of units must stand right below the names"
    if MISSING.fullmatch(cell):
        return f"{cell!r} is a missing or infinite value; every sample must be finite"
    if is_number(cell):
        return f"{cell!r} is not a number with the decimal mark {decimal!r}; see --decimal"
    return f"{cell[:40]!r} is not a number; correct it, or choose columns with --high and --low"
