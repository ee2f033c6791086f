"""Dates and times, whose days and years must not pass for samples."""

import re

_DAY = r"(?:[0-2]?\d|3[01])(?:st|nd|rd|th|er|º)?"
_YEAR = r"(?:19|20)\d\d"
# Between a day and a year, any word is a month, so that every language passes.
_ANY_MONTH = r"(?:(?:of|de) )?[^\W\d_]{3,}\.?,?(?: del?)?"
# Elsewhere a word may be a unit or a remark, and must begin as a month does in western Europe.
_MONTH = (
    r"(?:(?:of|de) )?(?:jan|jän|gen|ene|f[eé][bv]|m[aä]r|mrt|mrz|a[pbv]r|ma[yig]|mei|ju[nli]|giu"
    r"|lug|aug|ago|ao[uû]|se[pt]|o[ckut]t|nov|d[eéi][cz])[^\W\d_]{0,7}\.?,?(?: del?)?"
)
_ENGLISH_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},?"
_FORMS = (
    r"\d{1,4}([-./])\w{1,3}\1\d{1,4}",
    r"\d{1,2}\. \d{1,2}\. \d{4}|\d{4}\. \d{1,2}\. \d{1,2}\.?",
    rf"{_DAY}[-./ ]*{_ANY_MONTH}[-./ ']*(?:{_YEAR}|\d\d)",
    rf"{_YEAR}[-./ ]*{_ANY_MONTH}[-./ ]*{_DAY}\.?",
    rf"(?:{_DAY}|{_YEAR})[-./ ]*{_ENGLISH_MONTH}",
    rf"(?:{_WEEKDAY} )?(?:{_DAY} )?{_MONTH}[-./ ]+(?:{_DAY}|{_YEAR}|\d\d)",
    rf"{_YEAR} ?[年년] ?\d{{1,2}} ?[月월](?: ?\d{{1,2}} ?[日일])?",
    rf"{_YEAR}-(?:0[1-9]|1[0-2]|W\d\d|Q[1-4])|\d{{1,2}}/{_YEAR}|\d{{8}}T\d{{4,6}}Z?",
)
_DATE_OR_TIME = re.compile(rf"(?:{'|'.join(_FORMS)})(?:[ T,:_].*)?|\d{{1,2}}:\d\d.*", re.IGNORECASE)

DATE_WITH_SPACES = (
    rf"(?:{_WEEKDAY} )?(?:{_DAY}\.? {_MONTH} {_YEAR}|{_YEAR} {_MONTH} {_DAY}"
    rf"|{_MONTH} +(?:{_DAY},? (?:\d\d:\d\d:\d\d )?)?{_YEAR})(?!\S)"
)
"""The pattern of a date that is one cell, even where spaces separate the cells."""


def is_date(cell: str) -> bool:
    """Tell whether a cell is a date or a time of day."""
    return bool(_DATE_OR_TIME.fullmatch(cell))
