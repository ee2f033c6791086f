"""Named columns of samples, and how a user refers to one."""

from collections.abc import Sequence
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
