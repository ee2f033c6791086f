"""Named columns of samples, and how a user refers to one."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np


class SampleFileError(ValueError):
    """A file of samples cannot be read; the message says where and why."""


@dataclass(frozen=True)
class Table:
    """Columns of finite samples.

    Attributes:
        names: The columns' names; "1", "2", ... where the file has none.
        columns: One-dimensional arrays of floats.
        named: Whether the file had names.
        header: The names of all the file's columns, read or not.
        positions: Where in ``header`` each of ``columns`` stands.
        notes: What was set aside or passed over.
        warnings: What may have been misread.
    """

    names: tuple[str, ...]
    columns: tuple[np.ndarray, ...]
    named: bool
    header: tuple[str, ...]
    positions: tuple[int, ...]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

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
    if key.isdecimal() and len(key) < 10 and 1 <= int(key) <= len(names):
        return int(key) - 1
    raise SampleFileError(f"no column {key!r}; the columns are {', '.join(map(repr, names))}")


def select_columns(
    names: Sequence[str], use: Sequence[str] | None, remarks: Collection[int]
) -> list[int]:
    """Return the positions of the columns in ``use``, by default of all but the remarks."""
    if use is not None:
        return [column_index(names, key) for key in use]
    # Where nothing else is left, reading the text tells the user what is wrong with it.
    return [i for i in range(len(names)) if i not in remarks] or list(range(len(names)))
