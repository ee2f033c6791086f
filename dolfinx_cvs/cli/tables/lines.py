"""From the bytes of a text file to its lines and cells."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from dolfinx_cvs.cli.tables.dates import DATE_WITH_SPACES
from dolfinx_cvs.cli.tables.table import SampleFileError

#: The delimiter that stands for any run of white space.
SPACE = " "

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060]")
_GROUPING_SPACE = re.compile(r"(?<=\d)[\u00a0\u2009\u202f](?=\d{3}(?!\d))")

_SEP_LINE = re.compile(r'"?sep=([^"])"?[\s,;]*', re.IGNORECASE)
_BLANK = re.compile(r'[\s,;|]*|[\s,;|+]*[-=_]{3}[-=_\s,;|+]*|""(?:[,;\t]"")+')
# A spreadsheet's error values start with a hash too, but they stand for samples.
ERROR_VALUE = r"#(?:N/A|NV\b|DIV/0!|NAME\?|[A-Z]+!|#+(?=[,;\t]))"
COMMENT = re.compile(rf'\s*"?(?!{ERROR_VALUE})(?:#+|%+|!|//)')
_TRAILING_COMMENT = re.compile(r'^(\s*[-+.\d][^"#]*?) +# .*')
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*$')
_WORD = re.compile(rf'"([^"]*)"|({DATE_WITH_SPACES}|\S+)', re.IGNORECASE)
_QUOTE_OR_WORD = re.compile(r'"|[^\W\d]{3}')  # lines without either are split far faster


class Lines(NamedTuple):
    """Lines of text and their numbers in the file."""

    numbers: list[int]
    texts: list[str]


def decode(data: bytes) -> str:
    """Return the text, in whichever encoding the bytes show."""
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


def read_lines(text: str) -> tuple[Lines, Lines, str | None]:
    """Return the rows, the comments and the delimiter that a ``sep=`` line declares."""
    rows, comments, delimiter = Lines([], []), Lines([], []), None
    lines = enumerate(text.split("\n"), start=1)
    for number, line in lines:
        if not line[:1].isdigit():
            if _BLANK.fullmatch(line):
                continue
            if comment := COMMENT.match(line):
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


def split_cells(texts: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Yield the cells of each line."""
    for text in texts:
        if delimiter == SPACE and _QUOTE_OR_WORD.search(text):
            yield [quoted or bare for quoted, bare in _WORD.findall(text)]
        elif '"' not in text:
            yield text.split(None if delimiter == SPACE else delimiter)
        else:
            try:
                yield next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
            except csv.Error:  # A cell beyond the module's limit, which is no number either.
                yield [text]


def cells_of(text: str, delimiter: str) -> list[str]:
    """Return the cells of one line, without the space around them."""
    return [cell.strip() for cell in next(split_cells([text], delimiter))]


def filled_length(cells: Sequence[str]) -> int:
    """Count the cells up to the last that is not empty."""
    return max((i for i, cell in enumerate(cells, start=1) if cell.strip()), default=0)
