"""Finding a text table's delimiter, its names and its first sample."""

import re
from collections import Counter
from collections.abc import Collection

from dolfinx_cvs.cli.tables.dates import is_date
from dolfinx_cvs.cli.tables.lines import SPACE, Lines, cells_of, filled_length
from dolfinx_cvs.cli.tables.numbers import MISSING, NUMBER, STARTS_AS_NUMBER, is_number
from dolfinx_cvs.cli.tables.remarks import holds_remarks, is_failure, is_text
from dolfinx_cvs.cli.tables.table import SampleFileError

#: Rows inspected to find the delimiter and the header.
HEAD = 500
#: Numbers inside remarks may raise the score of spaces, but not by more than this factor.
_MOST_FROM_REMARKS = 1.5
_DASH = re.compile(r"[-\u2212\u2013\u2014]{1,2}")
_UNIT_WITH_DIGITS = re.compile(r"1 ?/ ?\D.*|10+(?:\^-?\d+)? \D.*")
_SYMBOL = (
    r"(?:[nuµμmcdhkMG]?(?:m|s|g|N|Nm|Pa|J|W|Hz|K|V|A|l|L|bar|rad|mol)"
    r"|°[CF]?|deg|min|h|d|day|yr|t|in|ft|psi|ksi|lbf?|%)(?:\^?-?\d|[²³])?"
)
_UNIT = re.compile(rf"\[.*\]|\(.*\)|-|units?:?|(?:1/)?{_SYMBOL}(?:[/*·. ]{_SYMBOL})*")


def detect_delimiter(rows: Lines, decimal: str | None) -> str:
    """Choose the delimiter that leaves the most digits inside well-formed numbers."""
    texts = rows.texts[:: 1 + len(rows.texts) // HEAD]

    def score(delimiter: str) -> int:
        split = [cells_of(text, delimiter) for text in texts]
        # Spaces are tried last and also stand for a single column; a title must not outbid them.
        if delimiter != SPACE and not any(len(r) > 1 and any(map(is_number, r)) for r in split):
            return -1
        return sum(sum(map(str.isdigit, c)) for row in split for c in row if is_number(c))

    scores = {delimiter: score(delimiter) for delimiter in ("\t", ";", "|", ",", SPACE)}
    delimiter = max(scores, key=scores.__getitem__)
    if delimiter == SPACE:
        rival = max("\t;|,", key=scores.__getitem__)
        words = [cells_of(text, SPACE) for text in texts]
        uneven = len({len(row) for row in words if any(map(is_number, row))}) > 1
        cells = [cell for text in texts for cell in cells_of(text, rival)]
        has_dates = scores[rival] > 0 and any(" " in cell and is_date(cell) for cell in cells)
        has_remarks = uneven and _MOST_FROM_REMARKS * scores[rival] >= scores[SPACE]
        # Unless spaces part numbers somewhere, they only part the words of remarks and dates.
        parted = (cell.split() for cell in cells if not is_date(cell))
        if (has_dates or has_remarks) and not any(
            len(parts) > 1 and all(map(is_number, parts)) for parts in parted
        ):
            delimiter = rival
    return ";" if delimiter == "," and _is_single_column(rows, decimal) else delimiter


def _is_single_column(rows: Lines, decimal: str | None) -> bool:
    """Tell whether rows such as ``1,5`` hold one number rather than two."""
    start = next(i for i, text in enumerate(rows.texts) if any(map(is_number, cells_of(text, ","))))
    body = rows.texts[start : start + HEAD]
    numbers = [text for text in map(str.strip, body) if is_number(text) and text[-1] != ","]
    if 2 * len(numbers) <= len(body):
        return False
    above = cells_of(rows.texts[start - 1], ",") if start else []
    # A leading zero, as in 1,05, outweighs a name with a comma in it, as in "head, m".
    if len(above) > 1 and not any(re.search(r",0\d", text) for text in body):
        return False
    if decimal is None:
        row = next((i for i, text in enumerate(body) if "," in text), 0)
        raise SampleFileError(
            f"line {rows.numbers[start + row]}: {body[row].strip()!r} may be one number or two; "
            "pass --decimal , for decimal commas or --decimal . if there are none"
        )
    grouped = len(above) == 1 and all(NUMBER["."].fullmatch(text.strip()) for text in body)
    return decimal == "," or grouped


def find_header(
    rows: Lines, comments: Lines, delimiter: str
) -> tuple[list[str] | None, Lines, list[str]]:
    """Return the names, if there are any, the rows of samples, and notes on what was skipped."""
    head = [cells_of(text, delimiter) for text in rows.texts[:HEAD]]
    numeric = _numeric_columns(head)
    first = _first_sample(head, numeric)
    width = max(map(filled_length, head[first:]))
    header, start, notes = None, first, []

    def is_below_names(i: int) -> bool:
        if i == 0:
            return _commented_header(comments, rows.numbers[0], delimiter, width) is not None
        above = head[i - 1]
        is_title = filled_length(above) < min(width, 2) or any(map(is_number, above))
        return not (is_title or is_units(i - 1) or any(map(_DASH.fullmatch, above)))

    def is_units(i: int) -> bool:
        # With no names above them, h and s are names, not hours and seconds.
        return _is_units(head[i]) and any(filled_length(row) >= min(width, 2) for row in head[:i])

    # Upwards from the samples: damaged samples, then units, then the names.
    for i in reversed(range(first)):
        if is_units(i):
            continue
        has_dash = _has_dash_for_unit(head[i], numeric)
        if has_dash and is_below_names(i):
            notes.append(f"line {rows.numbers[i]} was taken as units, not as a missing sample")
            continue
        if _is_damaged_sample(head[i], delimiter, width) or _lacks_numbers(head[i], numeric):
            start = i
        elif _lacks_index_name(head[i], head[first:], rows.texts[first]):
            header = ["", *head[i]]
        elif delimiter == SPACE:
            header = _split_names(rows.texts[i], len(head[first]))
        elif filled_length(head[i]) > 1 or width == 1:
            header = head[i]
        elif any(filled_length(row) >= width for row in head[:i]):
            start = i  # A remark below the names may stand for a sample: it is no title.
        elif numeric == {0} and holds_remarks(["".join(row[1:2]) for row in head[first:]]):
            header = head[i]  # One name is enough where the other cells are remarks.
        if header is not None:
            _refuse_second_header(head, rows.numbers, i, numeric)
            break
    if header is None and _is_pandas_header(head[start:], rows.numbers[start]):
        header, start = head[start], start + 1
    if header is None:
        header = _commented_header(comments, rows.numbers[start], delimiter, width)
    return header, Lines(rows.numbers[start:], rows.texts[start:]), notes


def _refuse_second_header(
    head: list[list[str]], numbers: list[int], i: int, numeric: set[int]
) -> None:
    """Refuse names right below other names, since the lower row may be a failed sample."""
    if i == 0 or numbers[i - 1] != numbers[i] - 1 or any(map(is_number, head[i - 1])):
        return
    # The lower row may have left a last column of remarks empty.
    upper, lower = filled_length(head[i - 1]), filled_length(head[i])
    if upper == lower or (upper == len(head[i]) and lower > max(numeric, default=upper)):
        raise SampleFileError(
            f"line {numbers[i]}: {head[i]} holds no numbers, and the line above may hold the "
            "names too; put a # in front of whichever is neither names nor a sample"
        )


def _numeric_columns(head: list[list[str]]) -> set[int]:
    """Return the columns that mostly hold numbers."""
    votes: Counter[int] = Counter()
    for row in head:
        if any(map(is_number, row)):
            votes.update({j: 1 if is_number(cell) else -1 for j, cell in enumerate(row) if cell})
    return {j for j, vote in votes.items() if vote > 0}


def _first_sample(head: list[list[str]], numeric: set[int]) -> int:
    """Find the first row without text in the columns that mostly hold numbers."""
    for i, row in enumerate(head):
        cells = [cell for j, cell in enumerate(row) if cell and j in numeric]
        if cells and all(map(is_number, cells)):
            return i
    for i, row in enumerate(head):
        if any(map(is_number, row)):
            return i
    raise SampleFileError(f"it holds no samples: no cell up to row {len(head)} is a plain number")


def is_unit(text: str) -> bool:
    """Tell whether a text is made of the symbols of common units, or stands in brackets."""
    return bool(_UNIT.fullmatch(text))


def _is_units(row: list[str]) -> bool:
    # Dashes alone are units only right below the names; elsewhere they are a missing sample.
    return bool(set(row) - {"", "-"}) and all(is_unit(cell) for cell in row if cell)


def _has_dash_for_unit(row: list[str], numeric: Collection[int]) -> bool:
    """Tell whether a row holds a dash, and otherwise only what could be a unit of any kind."""
    others = {j: cell for j, cell in enumerate(row) if cell and not _DASH.fullmatch(cell)}
    unknown = {j: cell for j, cell in others.items() if not is_unit(cell)}
    # Dashes beside a remark are more likely a failed sample and its explanation.
    if others.keys().isdisjoint(numeric) and unknown:
        return False
    return any(map(_DASH.fullmatch, row)) and all(
        is_text(cell) or _UNIT_WITH_DIGITS.fullmatch(cell) for cell in unknown.values()
    )


def _lacks_numbers(row: list[str], numeric: set[int]) -> bool:
    """Recognise a failed sample whose remark would make it pass for names."""
    cells = [cell for j, cell in enumerate(row) if cell and j in numeric]
    if any(_DASH.fullmatch(cell) or cell.casefold() == "nan" for cell in cells):
        return all(MISSING.fullmatch(cell) or is_failure(cell) for cell in cells)
    return len(cells) > 1 and len(set(cells)) == 1 and is_failure(cells[0])


def _is_damaged_sample(row: list[str], delimiter: str, width: int) -> bool:
    if delimiter == SPACE and len(row) > width and row[0].isalpha():
        return False  # Words, as in "level 0  level 1".
    return any(map(is_number, row)) or all(
        STARTS_AS_NUMBER.match(cell) or MISSING.fullmatch(cell) for cell in row if cell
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
    words = cells_of(text, SPACE)
    with_units = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", text)
    aligned = re.split(r"\s{2,}|\t", text.strip())
    return next((names for names in (words, with_units, aligned) if len(names) == width), words)


def _commented_header(comments: Lines, before: int, delimiter: str, width: int) -> list[str] | None:
    """Take names from the comment just above the samples, where ``numpy.savetxt`` puts them."""
    above = [text for number, text in zip(*comments) if number < before and text.strip()]
    if len(above) > 1:
        last = cells_of(above[-1], delimiter)
        if _is_units(last) or (len(last) == width and _has_dash_for_unit(last, range(width))):
            above.pop()
    if not above:
        return None
    text = above[-1]
    for names in (cells_of(text, delimiter), cells_of(text, ","), _split_names(text, width)):
        if filled_length(names) == width and not any(map(is_number, names)):
            return names
    return None
