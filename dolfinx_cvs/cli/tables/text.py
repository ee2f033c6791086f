"""Columns of numbers from text, as spreadsheets, scripts and people write it.

Only rows above the data may be passed over as titles, names or units. From the first sample on,
every row that is neither blank nor a comment is read or reported.
"""

import re
from collections import Counter
from collections.abc import Sequence

from dolfinx_cvs.cli.tables.header import HEAD, detect_delimiter, find_header
from dolfinx_cvs.cli.tables.lines import (
    SPACE,
    Lines,
    decode,
    filled_length,
    read_lines,
    split_cells,
)
from dolfinx_cvs.cli.tables.numbers import Column, detect_decimal, is_number, parse_column
from dolfinx_cvs.cli.tables.table import SampleFileError, Table, select_columns

#: Last rows inspected for totals.
_FOOT = 10
_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|mean|average|avg|std|stdev|variance):?", re.I)


def parse_text(
    data: bytes, *, ragged: bool, decimal: str | None, use: Sequence[str] | None
) -> Table:
    """Read a table from the bytes of a text file; the options are those of ``read_table``."""
    rows, comments, delimiter = read_lines(decode(data))
    delimiter = delimiter or detect_delimiter(rows, decimal)
    header, rows = find_header(rows, comments, delimiter)
    names, cells = _split_columns(rows, header, delimiter, ragged)
    _refuse_summary(rows, cells)

    columns = [Column(names[i], cells[i], rows.numbers) for i in select_columns(names, use)]
    for column in columns:
        while ragged and len(column.cells) > 1 and not column.cells[-1].strip():
            column.cells.pop()
    decimal = decimal or detect_decimal(columns, delimiter)
    return Table(
        names=tuple(column.name for column in columns),
        columns=tuple(parse_column(column, decimal) for column in columns),
        named=header is not None,
    )


def _split_columns(
    rows: Lines, header: list[str] | None, delimiter: str, ragged: bool
) -> tuple[list[str], list[list[str]]]:
    """Return the names and cells of the columns, less an index and those that are empty."""
    if header is None:
        lengths = [filled_length(row) for row in split_cells(rows.texts[:HEAD], delimiter)]
        width = required = max(lengths) if ragged else Counter(lengths).most_common(1)[0][0]
    else:
        width, required = len(header), filled_length(header)
    # Spaces leave no trace of an empty cell, so they cannot show which column has ended.
    if ragged and delimiter != SPACE:
        required = 0

    flat: list[str] = []
    for number, row in zip(rows.numbers, split_cells(rows.texts, delimiter)):
        if len(row) != width:
            if len(row) < required or filled_length(row) > width:
                raise _width_error(number, row, width, header, ragged and delimiter == SPACE)
            row = (row + [""] * width)[:width]
        flat += row

    columns = [(name, flat[j::width]) for j, name in enumerate(header or [""] * width)]
    columns = [(name, cells) for name, cells in columns if name or any(map(str.strip, cells))]
    if header and len(columns) > 1 and _is_index(*columns[0]):
        del columns[0]
    names = [name or str(j) for j, (name, _) in enumerate(columns, start=1)]
    return names, [cells for _, cells in columns]


def _width_error(
    number: int, row: list[str], width: int, header: list[str] | None, ragged_spaces: bool
) -> SampleFileError:
    expected = f"the header {header} has" if header else "other rows have"
    if len(row) > width:
        advice = "look for a stray delimiter or an unquoted decimal comma"
    elif ragged_spaces:
        advice = "separate columns of different lengths by commas or tabs"
    else:
        advice = "a value is missing, or a line of text needs a # in front"
    cells = "1 cell" if len(row) == 1 else f"{len(row)} cells"
    return SampleFileError(f"line {number}: {cells} where {expected} {width}; {advice}")


def _is_index(name: str, cells: list[str]) -> bool:
    """Recognise a column of row labels: it has no name and holds integers or text."""
    labels = [cell.strip() for cell in cells[:HEAD]]
    return name in ("", "Unnamed: 0") and all(c.isdecimal() or not is_number(c) for c in labels)


def _refuse_summary(rows: Lines, columns: list[list[str]]) -> None:
    """Refuse a row of totals, whose label would go unseen in a column that is not read."""
    for cells in columns:
        for number, cell in zip(rows.numbers[-_FOOT:], cells[-_FOOT:]):
            if _SUMMARY.fullmatch(label := cell.strip()) and cell != cells[0]:
                raise SampleFileError(f"line {number}: the row {label!r} is a summary; remove it")
