"""Telling a column of remarks from a column of numbers that is damaged."""

import re
from collections import Counter
from collections.abc import Sequence

from dolfinx_cvs.cli.tables.dates import is_date
from dolfinx_cvs.cli.tables.numbers import MISSING, STARTS_AS_NUMBER, is_number

#: A remark may be a bare number now and then; a larger share of the rows means samples.
MAX_SHARE_OF_NUMBERS = 0.1
#: A column that begins with this many numbers is not searched for text.
_GLANCE = 100

# What people and R write where there is no remark.
_PLACEHOLDER = re.compile(r"[-\u2013\u2014.?]+|n/?a|n\.a\.|<na>|null|none", re.IGNORECASE)
_FAILURE = re.compile(
    r"fail(?:ed|ure)?|err(?:or)?|crash(?:ed)?|diverged|aborted|timed? ?out|not converged",
    re.IGNORECASE,
)
# As in np.float64(1.5), [1.5] and q=1.5.
_WRAPPED_NUMBER = re.compile(r"[\w.]*[(\[=]+\s*[-+]?\.?\d")


def _kind(cell: str) -> str:
    if not cell or _PLACEHOLDER.fullmatch(cell):
        return "blank"
    if is_number(cell):
        return "number"
    if MISSING.fullmatch(cell) or _FAILURE.fullmatch(cell):
        return "failure"
    if is_date(cell):
        return "text"
    return (
        "like a number" if STARTS_AS_NUMBER.match(cell) or _WRAPPED_NUMBER.match(cell) else "text"
    )


def is_text(cell: str) -> bool:
    """Tell whether a cell holds words, and not a number, a damaged one or a missing one."""
    return _kind(cell.strip()) == "text"


def is_failure(cell: str) -> bool:
    """Tell whether a cell is a word for a solve that failed."""
    return bool(_FAILURE.fullmatch(cell.strip()))


def holds_remarks(cells: Sequence[str]) -> bool:
    """Tell whether a column holds text or nothing at all, and so no samples."""
    if all(is_number(cell.strip()) for cell in cells[:_GLANCE]):
        return False
    kinds: Counter[str] = Counter()
    for cell, count in Counter(cells).items():
        kinds[_kind(cell.strip())] += count
        if kinds["number"] > MAX_SHARE_OF_NUMBERS * len(cells):
            return False
    words = kinds["text"] + kinds["like a number"]
    if not words:
        return not any(map(str.strip, cells))
    return kinds["number"] <= words and kinds["failure"] + kinds["like a number"] <= len(cells) / 2


def remark_note(name: str, cells: Sequence[str]) -> str:
    """Say that a column was set aside, and why."""
    example = next(filter(is_text, cells), None) or next(filter(str.strip, cells), None)
    content = "is empty" if example is None else f"holds text, such as {example.strip()[:40]!r}"
    which = f"column {name!r}" if name else "the first column, which has no name,"
    return f"{which} {content}, and was set aside"


def remark_warnings(name: str, cells: Sequence[str], places: Sequence[int], unit: str) -> list[str]:
    """Warn of numbers among remarks, and of remarks that call a sample a failure.

    Args:
        name: The column's name.
        cells: Its cells.
        places: The number of each cell's line or row.
        unit: What those numbers count.
    """
    kinds = {cell: _kind(cell.strip()) for cell in set(cells)}
    warnings = []
    for place, cell in zip(places, cells):
        if kinds[cell] == "number":
            warnings.append(
                f"column {name!r} was set aside as text, though {unit} {place} holds the number "
                f"{cell.strip()[:40]}; if it is meant to hold samples, correct its other cells"
            )
            break
    for place, cell in zip(places, cells):
        if is_failure(cell):
            warnings.append(
                f"{unit} {place} is marked {cell.strip()!r} in column {name!r}, but its numbers "
                "were used; remove the rows that are not valid samples"
            )
            break
    return warnings
