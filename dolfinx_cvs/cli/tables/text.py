"""Columns of numbers from text, as spreadsheets, scripts and people write it.

Only rows above the data may be passed over as titles, names or units. From the first sample on,
every row that is neither blank nor a comment is read or reported.
"""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from dolfinx_cvs.cli.tables.dates import is_date
from dolfinx_cvs.cli.tables.header import HEAD, detect_delimiter, find_header
from dolfinx_cvs.cli.tables.lines import (
    COMMENT,
    SPACE,
    Lines,
    cells_of,
    decode,
    filled_length,
    read_lines,
    split_cells,
)
from dolfinx_cvs.cli.tables.numbers import Column, detect_decimal, is_number, parse_column
from dolfinx_cvs.cli.tables.remarks import holds_remarks, is_text, remark_note, remark_warnings
from dolfinx_cvs.cli.tables.table import SampleFileError, Table, select_columns

#: Last rows inspected for totals.
_FOOT = 10
_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|mean|average|avg|std|stdev|variance):?", re.I)
_LIKE_SUMMARY = re.compile(
    r"(?:(?:sub|grand )?totals?|sum|mean|average|avg|median|std|stdev|sd|var|variance|count"
    r"|min|max|minimum|maximum)\b",
    re.IGNORECASE,
)


def parse_text(
    data: bytes, *, ragged: bool, decimal: str | None, use: Sequence[str] | None
) -> Table:
    """Read a table from the bytes of a text file; the options are those of ``read_table``."""
    text = decode(data)
    rows, comments, delimiter = read_lines(text)
    delimiter = delimiter or detect_delimiter(rows, decimal)
    header, rows, notes = find_header(rows, comments, delimiter)
    names, cells, labels = _split_columns(rows, header, delimiter, ragged)
    _refuse_summary(rows, cells)

    remarks = [i for i, column in enumerate(cells) if holds_remarks(column)]
    positions = select_columns(names, use, remarks)
    columns = [Column(names[i], cells[i], rows.numbers) for i in positions]
    for column in columns:
        while ragged and len(column.cells) > 1 and not column.cells[-1].strip():
            column.cells.pop()
    decimal = decimal or detect_decimal(columns, delimiter)
    values = tuple(parse_column(column, decimal) for column in columns)

    aside = [(names[i], cells[i]) for i in remarks]
    if any(map(is_text, labels[:HEAD])):
        aside.insert(0, ("", labels))
    text_first = bool(labels) or 0 in remarks
    warnings = _doubts_about_skipped_lines(text, rows, delimiter, text_first, len(columns))
    for name, column_cells in aside:
        notes.append(remark_note(name, column_cells))
        warnings += remark_warnings(name, column_cells, rows.numbers, "line")
        warnings += _doubts_about_last_rows(rows, column_cells, values)
    return Table(
        names=tuple(column.name for column in columns),
        columns=values,
        named=header is not None,
        header=tuple(names),
        positions=tuple(positions),
        notes=tuple(notes),
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _split_columns(
    rows: Lines, header: list[str] | None, delimiter: str, ragged: bool
) -> tuple[list[str], list[list[str]], list[str]]:
    """Return the columns' names and cells, less nameless empty ones, and apart any index."""
    head = list(split_cells(rows.texts[:HEAD], delimiter))
    if header is None:
        lengths = [filled_length(row) for row in head]
        width = required = max(lengths) if ragged else Counter(lengths).most_common(1)[0][0]
    else:
        width, required = len(header), filled_length(header)
    # Spaces leave no trace of an empty cell, so they cannot show which column has ended.
    if ragged and delimiter != SPACE:
        required = 0

    flat: list[str] = []
    tail = _start_of_last_remarks(rows, head, header, delimiter)
    width = width if tail is None else tail + 1
    for number, row in zip(rows.numbers, split_cells(rows.texts, delimiter)):
        if len(row) != width:
            if tail is not None and _ends_in_remark(row, tail):
                row = [*row[:tail], " ".join(row[tail:])]
            elif len(row) < min(required, width) or filled_length(row) > width:
                raise _width_error(number, row, width, header, ragged and delimiter == SPACE)
            row = (row + [""] * width)[:width]
        flat += row

    titles = ((header or []) + [""] * width)[:width]
    columns = [(name, flat[j::width]) for j, name in enumerate(titles)]
    columns = [(name, cells) for name, cells in columns if name or any(map(str.strip, cells))]
    has_index = header and len(columns) > 1 and _is_index(*columns[0])
    labels = columns.pop(0)[1] if has_index else []
    names = [name or str(j) for j, (name, _) in enumerate(columns, start=1)]
    return names, [cells for _, cells in columns], labels


def _start_of_last_remarks(
    rows: Lines, head: list[list[str]], header: list[str] | None, delimiter: str
) -> int | None:
    """Find a last column of remarks, which rows may leave out or spread over several cells."""
    if delimiter != SPACE and len({len(header or head[0]), *_counts(rows, delimiter)}) == 1:
        return None
    ends = Counter(map(_end_of_numbers, head))
    tail = ends.most_common(1)[0][0]
    if header is not None:
        # It is the last that has a name, or stands just beyond.
        named = filled_length(header)
        tail = named if tail == named else named - 1
    if not tail or (header is None and max(ends) > tail):
        return None
    found = [row[tail] for row in split_cells(rows.texts, delimiter) if filled_length(row) > tail]
    is_remarks = any(map(is_text, found)) and holds_remarks(
        found + [""] * (len(rows.texts) - len(found))
    )
    return tail if is_remarks else None


def _counts(rows: Lines, delimiter: str) -> set[int]:
    return {text.count(delimiter) + 1 for text in rows.texts}


def _end_of_numbers(row: list[str]) -> int:
    """Count the cells up to the last number, where words after a number end the search."""
    end = 0
    for j, cell in enumerate(map(str.strip, row), start=1):
        if is_number(cell):
            end = j
        elif end and is_text(cell) and not is_date(cell):
            break
    return end


def _ends_in_remark(row: list[str], tail: int) -> bool:
    """Tell whether a row's numbers end just where the remarks begin, so that none has slipped."""
    if len(row) < tail or not is_number(row[tail - 1].strip()):
        return False
    if len(row) == tail:
        return True
    # With text further left, the surplus cells may as well have come from there.
    return not is_number(row[tail].strip()) and not any(map(is_text, row[:tail]))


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


def _doubts_about_last_rows(
    rows: Lines, labels: list[str], columns: Sequence[np.ndarray]
) -> list[str]:
    """Warn of a labelled row near the end that may sum up the others, in whichever language."""
    for row in range(max(len(labels) - _FOOT, 2), len(labels)):
        label = labels[row].strip()
        if is_text(label) and labels.index(labels[row]) == row:
            reaching = [column for column in columns if len(column) > row]
            if _LIKE_SUMMARY.match(label) or (reaching and all(_sums_up(c, row) for c in reaching)):
                return [
                    f"line {rows.numbers[row]}, marked {label[:40]!r}, was used as a sample; "
                    "remove it if it is a summary of the others"
                ]
    return []


def _sums_up(column: np.ndarray, row: int) -> bool:
    """Tell whether a value is the sum or mean of those above, closer than chance would bring it."""
    above, value = column[:row], column[row]
    with np.errstate(all="ignore"):
        is_sum = abs(value - above.sum()) < 1e-3 * abs(value)
        return bool(is_sum or abs(value - above.mean()) < 2e-3 * above.std())


def _doubts_about_skipped_lines(
    text: str, rows: Lines, delimiter: str, text_first: bool, numbers: int
) -> list[str]:
    """Warn of a line that was taken as blank or as a comment, but has the cells of a sample.

    Args:
        text: The whole file.
        rows: The samples.
        delimiter: What separates the cells.
        text_first: Whether rows begin with a remark, which may itself begin as a comment does.
        numbers: How many numbers a sample has.
    """
    lines, first, last = text.split("\n"), rows.numbers[0], rows.numbers[-1]
    for number in sorted(set(range(1, len(lines) + 1)).difference(rows.numbers)):
        cells = cells_of(line := lines[number - 1], delimiter)
        # pandas writes a row of NaN as delimiters alone.
        is_void = len(cells) > 1 and not any(cell.strip("-") for cell in cells)
        if is_void and first < number < last and delimiter in ",;\t":
            return [
                f"line {number} has cells but no values, and was skipped; if it is a failed "
                "sample, the result may be biased, and otherwise remove it"
            ]
        if text_first and COMMENT.match(line) and sum(map(is_number, cells[1:])) >= numbers:
            return [
                f"line {number} was skipped as a comment; if it is a sample, "
                "begin its remark with a letter"
            ]
    return []
