"""Recognising a column in another file, where its name may be spelled differently."""

import re
import unicodedata
from collections.abc import Callable, Sequence

from dolfinx_cvs.cli.tables.header import is_unit

_SUFFIX = re.compile(r"(.+?)\s*(?:(\[.*\])|\((.*)\)|(?:,| /| in )\s*(.+))")
# What pandas, NumPy, R, MATLAB and spreadsheets call columns that were given no names.
_AUTOMATIC = re.compile(r"(?:arr_|V|Var|[Cc]ol(?:umn)?[ _]?)?\d+")


def _plain(text: str) -> str:
    return re.sub(r"[\s_\-^\[\]()'\"]", "", unicodedata.normalize("NFKC", text))


def _split_unit(name: str) -> tuple[str, str]:
    """Split ``head (m)``, ``head [m]`` or ``head, m``, but not ``head (coarse)``."""
    if match := _SUFFIX.fullmatch(name.strip()):
        suffix = match[2] or match[3] or match[4] or ""
        if match[2] or is_unit(suffix.strip()):
            return match[1], suffix
    return name, ""


def _stem(name: str) -> str:
    return _plain(_split_unit(name)[0]).casefold()


_FROM_STRICT_TO_LOOSE: tuple[Callable[[str], str], ...] = (
    str,
    str.casefold,
    lambda name: _plain(name).casefold(),
    _stem,
)


def match_names(names: Sequence[str], others: Sequence[str], unlikely: int) -> dict[int, int]:
    """Return, for each of ``names`` that is surely one of ``others``, which one it is.

    Args:
        names: The names to look for.
        others: The names to look among.
        unlikely: The position of the name that loses a tie.
    """
    found: dict[int, int] = {}
    for key in _FROM_STRICT_TO_LOOSE:
        free = {i: key(name) for i, name in enumerate(names) if i not in found}
        keys = {j: key(name) for j, name in enumerate(others) if j not in found.values()}
        for j, wanted in keys.items():
            alike = [i for i in free if free[i] == wanted]
            alike = [i for i in alike if i != unlikely] or alike
            if len(alike) == 1 and list(keys.values()).count(wanted) == 1:
                found[alike[0]] = j
    return found


def units_differ(name: str, other: str) -> bool:
    """Tell whether both names state a unit, and not the same one."""
    units = {_plain(_split_unit(text)[1]) for text in (name, other)}
    return len(units - {""}) == 2


def resembles(name: str, other: str) -> bool:
    """Tell whether one name has all the words of the other, as ``coarse`` and ``coarse_2``."""
    a, b = (set(re.findall(r"[^\W_]+", _split_unit(text)[0].casefold())) for text in (name, other))
    return bool(a and b) and (a <= b or b <= a)


def is_automatic(name: str) -> bool:
    """Tell whether a name only numbers its column, and so means nothing in another file."""
    return bool(_AUTOMATIC.fullmatch(name))
