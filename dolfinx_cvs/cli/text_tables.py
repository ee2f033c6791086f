"""Columns of numbers from text, as spreadsheets, scripts and people write it.

Only rows above the data may be passed over as titles, names or units. From the first sample on,
every row that is neither blank nor a comment is read or reported.
"""

import codecs
import csv
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

#: Rows inspected to find the delimiter and the header.
_HEAD = 500
#: Last rows inspected for totals.
_FOOT = 10
#: The delimiter that stands for any run of white space.
_SPACE = " "

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060]")
_MINUS = re.compile("[\u2212\u2013]")
_GROUPING_SPACE = re.compile(r"(?<=\d)[\u00a0\u2009\u202f](?=\d{3}(?!\d))")

_SEP_LINE = re.compile(r'"?sep=(.)"?[\s,;]*', re.IGNORECASE)
_BLANK = re.compile(r'[\s,;|]*|[\s,;|+]*[-=_]{3}[-=_\s,;|+]*|""(?:[,;\t]"")+')
# A spreadsheet's error values start with a hash too, but they stand for samples.
_ERROR_VALUE = r"#(?:N/A|NV\b|DIV/0!|NAME\?|[A-Z]+!|#+(?=[,;\t]))"
_COMMENT = re.compile(rf'\s*"?(?!{_ERROR_VALUE})(?:#+|%+|!|//)')
_TRAILING_COMMENT = re.compile(r'^(\s*[-+.\d][^"#]*?) +# .*')
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*$')
_WORD = re.compile(r'"([^"]*)"|(\S+)')

_MISSING = re.compile(
    rf"[-+]?(?:nan(?:\(\w*\))?|inf(?:inity)?|∞)|n/?a|n\.a\.|<na>|null|none|missing|failed"
    rf"|[-\u2013\u2014.?]|\*+|#+|{_ERROR_VALUE}",
    re.IGNORECASE,
)
_STARTS_AS_NUMBER = re.compile(r"[-+\u2212\u2013<>~≈$€£('=\s]*[.,]?\d")
_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|mean|average|avg|std|stdev|variance):?", re.I)
_SYMBOL = (
    r"(?:[nuµμmcdhkMG]?(?:m|s|g|N|Nm|Pa|J|W|Hz|K|V|A|l|L|bar|rad|mol)"
    r"|°[CF]?|deg|min|h|d|day|yr|t|in|ft|psi|ksi|lbf?|%)(?:\^?-?\d|[²³])?"
)
_UNIT = re.compile(rf"\[.*\]|\(.*\)|-|units?:?|(?:1/)?{_SYMBOL}(?:[/*·. ]{_SYMBOL})*")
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


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class SampleFileError(ValueError):
    """A file of samples cannot be read; the message says where and why."""


@dataclass(frozen=True)
class Table:
    """Columns of finite samples.

    Attributes:
        names: The columns' names; "1", "2", ... where the file has none.
        columns: One-dimensional arrays of floats.
        named: Whether the file had names.
    """

    names: tuple[str, ...]
    columns: tuple[np.ndarray, ...]
    named: bool = True

    def column(self, key: str) -> np.ndarray:
        """Return the column with this name, or else with this number, counted from 1."""
        return self.columns[column_index(self.names, key)]


def column_index(names: Sequence[str], key: str) -> int:
    """Return the position of the column that a name, or else a number from 1, stands for."""
    if names.count(key) > 1:
        raise SampleFileError(f"several columns are named {key!r}; choose one by its number")
    if key in names:
        return names.index(key)
    alike = [i for i, name in enumerate(names) if name.casefold() == key.casefold()]
    if len(alike) == 1:
        return alike[0]
    if key.isdecimal() and 1 <= int(key) <= len(names):
        return int(key) - 1
    raise SampleFileError(f"no column {key!r}; the columns are {', '.join(map(repr, names))}")


def select_columns(names: Sequence[str], use: Sequence[str] | None) -> list[int]:
    """Return the positions of the columns in ``use``, by default of all."""
    return list(range(len(names))) if use is None else [column_index(names, key) for key in use]


def parse_text(
    data: bytes, *, ragged: bool, decimal: str | None, use: Sequence[str] | None
) -> Table:
    """Read a table from the bytes of a text file; the options are those of ``read_table``."""
    rows, comments, delimiter = _read_lines(_decode(data))
    delimiter = delimiter or _detect_delimiter(rows, decimal)
    header, rows = _find_header(rows, comments, delimiter)
    names, cells = _split_columns(rows, header, delimiter, ragged)
    _refuse_summary(rows, cells)

    columns = [_Column(names[i], cells[i], rows.numbers) for i in select_columns(names, use)]
    for column in columns:
        while ragged and len(column.cells) > 1 and not column.cells[-1].strip():
            column.cells.pop()
    decimal = decimal or _detect_decimal(columns, delimiter)
    return Table(
        names=tuple(column.name for column in columns),
        columns=tuple(_parse_column(column, decimal) for column in columns),
        named=header is not None,
    )


class _Lines(NamedTuple):
    """Lines of text and their numbers in the file."""

    numbers: list[int]
    texts: list[str]


class _Column(NamedTuple):
    """The cells of a column and the numbers of their lines."""

    name: str
    cells: list[str]
    numbers: list[int]

    def error(self, row: int, cause: str) -> SampleFileError:
        return SampleFileError(f"line {self.numbers[row]}, column {self.name!r}: {cause}")


# From bytes to lines


def _decode(data: bytes) -> str:
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise SampleFileError(f"the {encoding.upper()} text is truncated or damaged") from None
        # Digits are the same in every code page, so a wrong guess can only misspell a name.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text:
        raise SampleFileError("it holds binary data; the formats are text, .npy, .npz and .mat")
    if not text.isascii():
        text = _GROUPING_SPACE.sub("'", _INVISIBLE.sub("", text)).replace("\u00a0", " ")
    return text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte that goes with each ASCII character.
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _read_lines(text: str) -> tuple[_Lines, _Lines, str | None]:
    """Return the rows, the comments and the delimiter that a ``sep=`` line declares."""
    rows, comments, delimiter = _Lines([], []), _Lines([], []), None
    lines = enumerate(text.split("\n"), start=1)
    for number, line in lines:
        if not line[:1].isdigit():
            if _BLANK.fullmatch(line):
                continue
            if comment := _COMMENT.match(line):
                comments.numbers.append(number)
                comments.texts.append(line[comment.end() :])
                continue
            if not rows.texts and (declared := _SEP_LINE.fullmatch(line)):
                delimiter = declared[1]
                continue
        if line.count('"') % 2 and _OPEN_QUOTE.search(line):
            line = _close_quote(number, line, lines)
        rows.numbers.append(number)
        rows.texts.append(_TRAILING_COMMENT.sub(r"\1", line) if "#" in line else line)
    if not rows.texts:
        raise SampleFileError("it holds no samples")
    return rows, comments, delimiter


def _close_quote(number: int, line: str, rest: Iterator[tuple[int, str]]) -> str:
    """Join the lines over which a quoted cell runs."""
    parts = [line]
    for _, part in rest:
        parts.append(part)
        if part.count('"') % 2:
            return " ".join(parts)
    raise SampleFileError(f"line {number}: a quotation mark is never closed")


# From lines to cells


def _split(texts: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    for text in texts:
        if '"' not in text:
            yield text.split(None if delimiter == _SPACE else delimiter)
        elif delimiter == _SPACE:
            yield [quoted or bare for quoted, bare in _WORD.findall(text)]
        else:
            try:
                yield next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
            except csv.Error:  # A cell beyond the module's limit, which is no number either.
                yield [text]


def _cells(text: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(_split([text], delimiter))]


def _length(cells: Sequence[str]) -> int:
    """Count the cells up to the last that is not empty."""
    return max((i for i, cell in enumerate(cells, start=1) if cell.strip()), default=0)


def _is_number(cell: str) -> bool:
    cell = _MINUS.sub("-", cell)
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def _detect_delimiter(rows: _Lines, decimal: str | None) -> str:
    """Choose the delimiter that leaves the most digits inside well-formed numbers."""
    texts = rows.texts[:: 1 + len(rows.texts) // _HEAD]

    def score(delimiter: str) -> int:
        split = [_cells(text, delimiter) for text in texts]
        # Spaces are tried last and also stand for a single column; a title must not outbid them.
        if delimiter != _SPACE and not any(len(r) > 1 and any(map(_is_number, r)) for r in split):
            return -1
        return sum(sum(map(str.isdigit, c)) for row in split for c in row if _is_number(c))

    delimiter = max(("\t", ";", "|", ",", _SPACE), key=score)
    return ";" if delimiter == "," and _is_single_column(rows, decimal) else delimiter


def _is_single_column(rows: _Lines, decimal: str | None) -> bool:
    """Tell whether rows such as ``1,5`` hold one number rather than two."""
    start = next(i for i, text in enumerate(rows.texts) if any(map(_is_number, _cells(text, ","))))
    body = rows.texts[start : start + _HEAD]
    numbers = [text for text in map(str.strip, body) if _is_number(text) and text[-1] != ","]
    if 2 * len(numbers) <= len(body):
        return False
    above = _cells(rows.texts[start - 1], ",") if start else []
    # A leading zero, as in 1,05, outweighs a name with a comma in it, as in "head, m".
    if len(above) > 1 and not any(re.search(r",0\d", text) for text in body):
        return False
    if decimal is None:
        row = next((i for i, text in enumerate(body) if "," in text), 0)
        raise SampleFileError(
            f"line {rows.numbers[start + row]}: {body[row].strip()!r} may be one number or two; "
            "pass --decimal , for decimal commas or --decimal . if there are none"
        )
    grouped = len(above) == 1 and all(_NUMBER["."].fullmatch(text.strip()) for text in body)
    return decimal == "," or grouped


def _find_header(rows: _Lines, comments: _Lines, delimiter: str) -> tuple[list[str] | None, _Lines]:
    """Return the names, if there are any, and the rows of samples."""
    head = [_cells(text, delimiter) for text in rows.texts[:_HEAD]]
    first = _first_sample(head)
    width = max(map(_length, head[first:]))
    header, start = None, first
    # Upwards from the samples: damaged samples, then units, then the names.
    for i in reversed(range(first)):
        # With no names above them, h and s are names, not hours and seconds.
        if _is_units(head[i]) and any(_length(row) >= min(width, 2) for row in head[:i]):
            continue
        if _is_damaged_sample(head[i], delimiter, width):
            start = i
        elif _lacks_index_name(head[i], head[first:], rows.texts[first]):
            header = ["", *head[i]]
        elif delimiter == _SPACE:
            header = _split_names(rows.texts[i], len(head[first]))
        elif _length(head[i]) > 1 or width == 1:
            header = head[i]
        elif any(_length(row) >= width for row in head[:i]):
            start = i  # A remark below the names may stand for a sample: it is no title.
        if header is not None:
            _refuse_second_header(head, rows.numbers, i)
            break
    if header is None and _is_pandas_header(head[start:], rows.numbers[start]):
        header, start = head[start], start + 1
    if header is None:
        header = _commented_header(comments, rows.numbers[start], delimiter, width)
    return header, _Lines(rows.numbers[start:], rows.texts[start:])


def _refuse_second_header(head: list[list[str]], numbers: list[int], i: int) -> None:
    """Refuse names right below other names, since the lower row may be a failed sample."""
    if i == 0 or numbers[i - 1] != numbers[i] - 1 or any(map(_is_number, head[i - 1])):
        return
    if _length(head[i - 1]) == _length(head[i]):
        raise SampleFileError(
            f"line {numbers[i]}: {head[i]} holds no numbers, and the line above may hold the "
            "names too; put a # in front of whichever is neither names nor a sample"
        )


def _first_sample(head: list[list[str]]) -> int:
    """Find the first row without text in the columns that mostly hold numbers."""
    votes: Counter[int] = Counter()
    for row in head:
        if any(map(_is_number, row)):
            votes.update({j: 1 if _is_number(cell) else -1 for j, cell in enumerate(row) if cell})
    for i, row in enumerate(head):
        cells = [cell for j, cell in enumerate(row) if cell and votes[j] > 0]
        if cells and all(map(_is_number, cells)):
            return i
    for i, row in enumerate(head):
        if any(map(_is_number, row)):
            return i
    raise SampleFileError(f"it holds no samples: no cell up to row {len(head)} is a plain number")


def _is_units(row: list[str]) -> bool:
    # A row of nothing but dashes may as well be a missing sample.
    return bool(set(row) - {"", "-"}) and all(_UNIT.fullmatch(cell) for cell in row if cell)


def _is_damaged_sample(row: list[str], delimiter: str, width: int) -> bool:
    if delimiter == _SPACE and len(row) > width and row[0].isalpha():
        return False  # Words, as in "level 0  level 1".
    return any(map(_is_number, row)) or all(
        _STARTS_AS_NUMBER.match(cell) or _MISSING.fullmatch(cell) for cell in row if cell
    )


def _lacks_index_name(names: list[str], body: list[list[str]], first_text: str) -> bool:
    """Recognise R's tables, whose header has no cell above the row labels."""
    if len(body[0]) != len(names) + 1 or not body[0][-1]:
        return False
    quoted_label = first_text.startswith('"') and not first_text.rstrip().endswith('"')
    return quoted_label or _counts_up([row[0] for row in body], starts=(0, 1))


def _counts_up(cells: list[str], starts: tuple[int, ...] = (0,)) -> bool:
    return any(cells == [str(start + i) for i in range(len(cells))] for start in starts)


def _is_pandas_header(body: list[list[str]], number: int) -> bool:
    """Recognise the 0, 1, ... that pandas writes above columns without names."""
    first, *rest = body
    if rest and not first[0] and _counts_up(first[1:]):
        return rest[0][0].isdecimal()
    if rest and _counts_up(first) and not any(c.lstrip("-").isdecimal() for r in rest for c in r):
        raise SampleFileError(
            f"line {number} may be a sample or the column numbers that pandas writes; "
            "put names above it if it is a sample, and in its place if not"
        )
    return False


def _split_names(text: str, width: int) -> list[str]:
    """Split a header at spaces, allowing for names such as ``head (m)`` and ``coarse mesh``."""
    words = _cells(text, _SPACE)
    with_units = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", text)
    aligned = re.split(r"\s{2,}|\t", text.strip())
    return next((names for names in (words, with_units, aligned) if len(names) == width), words)


def _commented_header(
    comments: _Lines, before: int, delimiter: str, width: int
) -> list[str] | None:
    """Take names from the comment just above the samples, where ``numpy.savetxt`` puts them."""
    above = [text for number, text in zip(*comments) if number < before and text.strip()]
    if len(above) > 1 and _is_units(_cells(above[-1], delimiter)):
        above.pop()
    if not above:
        return None
    text = above[-1]
    for names in (_cells(text, delimiter), _cells(text, ","), _split_names(text, width)):
        if _length(names) == width and not any(map(_is_number, names)):
            return names
    return None


def _split_columns(
    rows: _Lines, header: list[str] | None, delimiter: str, ragged: bool
) -> tuple[list[str], list[list[str]]]:
    """Return the names and cells of the columns, less an index and those that are empty."""
    if header is None:
        lengths = [_length(row) for row in _split(rows.texts[:_HEAD], delimiter)]
        width = required = max(lengths) if ragged else Counter(lengths).most_common(1)[0][0]
    else:
        width, required = len(header), _length(header)
    # Spaces leave no trace of an empty cell, so they cannot show which column has ended.
    if ragged and delimiter != _SPACE:
        required = 0

    flat: list[str] = []
    for number, row in zip(rows.numbers, _split(rows.texts, delimiter)):
        if len(row) != width:
            if len(row) < required or _length(row) > width:
                raise _width_error(number, row, width, header, ragged and delimiter == _SPACE)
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
    labels = [cell.strip() for cell in cells[:_HEAD]]
    return name in ("", "Unnamed: 0") and all(c.isdecimal() or not _is_number(c) for c in labels)


def _refuse_summary(rows: _Lines, columns: list[list[str]]) -> None:
    """Refuse a row of totals, whose label would go unseen in a column that is not read."""
    for cells in columns:
        for number, cell in zip(rows.numbers[-_FOOT:], cells[-_FOOT:]):
            if _SUMMARY.fullmatch(label := cell.strip()) and cell != cells[0]:
                raise SampleFileError(f"line {number}: the row {label!r} is a summary; remove it")


# From cells to numbers


def _marked_numbers(columns: list[_Column], mark: str) -> Iterator[tuple[_Column, int, str]]:
    for column in columns:
        if mark in "".join(column.cells):
            for row, cell in enumerate(column.cells):
                if mark in cell and _is_number(number := _MINUS.sub("-", cell.strip())):
                    yield column, row, number


def _detect_decimal(columns: list[_Column], delimiter: str) -> str:
    """Return the decimal mark, provided that the numbers leave no doubt about it."""
    comma = next(_marked_numbers(columns, ","), None)
    point = next(_marked_numbers(columns, "."), None)
    if comma and point:
        # Only a number such as 1,234.5 shows that one of the two marks groups thousands.
        for mark in ",.":
            for _, _, number in _marked_numbers(columns, mark):
                if number.count(",") + number.count(".") > 1:
                    return "." if _NUMBER["."].fullmatch(number) else ","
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
            return mark if _NUMBER[mark].fullmatch(number) else other
    column, row, number = doubtful
    raise column.error(
        row,
        f"{number!r} is ambiguous; pass --decimal {mark} if it is {number.replace(',', '.')} "
        f"or --decimal {other} if it is {number.replace(mark, '')}",
    )


def _parse_column(column: _Column, decimal: str) -> np.ndarray:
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


def _parse_cell(column: _Column, row: int, decimal: str) -> float:
    cell = column.cells[row].strip()
    number = _MINUS.sub("-", cell)
    if not _NUMBER[decimal].fullmatch(number):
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
        return "'-' is a missing value; in a row of units, write [-]"
    if _MISSING.fullmatch(cell):
        return f"{cell!r} is a missing or infinite value; every sample must be finite"
    if _is_number(cell):
        return f"{cell!r} is not a number with the decimal mark {decimal!r}; see --decimal"
    return f"{cell[:40]!r} is not a number; correct it, or choose columns with --high and --low"
