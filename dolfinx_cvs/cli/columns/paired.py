"""The file of paired samples, whose columns are known by their positions, read or not."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.cli.tables.table import SampleFileError, Table, column_index


@dataclass
class Columns:
    """The paired file, and what the result will say about how the files were read."""

    path: str
    table: Table
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        table = self.table
        self.names = [name if table.named else f"column {name}" for name in table.header]
        self.values = dict(zip(table.positions, table.columns))
        self.pass_on(self.path, table)

    def pass_on(self, path: str, table: Table) -> None:
        """Keep the notes and warnings from reading a file."""
        self.notes += [f"{path}: {note}" for note in table.notes]
        self.warnings += [f"{path}: {warning}" for warning in table.warnings]

    def find(self, key: str) -> int:
        """Return the position of the column with this name or number."""
        try:
            return column_index(self.table.header, key)
        except SampleFileError as error:
            raise SampleFileError(f"{self.path}: {error}") from None

    def listed(self, positions: Iterable[int]) -> str:
        """Return the names of some columns, for a message."""
        return ", ".join(self.names[i] for i in positions)

    def counts_rows(self, position: int) -> bool:
        """Tell whether a column only numbers the rows."""
        return counts_rows(self.values[position])


def counts_rows(values: Array) -> bool:
    """Tell whether values rise in steps of one."""
    return len(values) > 2 and bool((values[1:] == values[:-1] + 1).all() and np.ptp(values))
