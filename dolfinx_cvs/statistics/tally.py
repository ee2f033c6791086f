"""What a rank has gathered of one group: mergeable, and of bounded size."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_cvs._typing import Array, Group
from dolfinx_cvs.statistics.ensemble import Sample, preview_size
from dolfinx_cvs.statistics.power_sums import PowerSums

# Draws are summed in blocks: large enough to hide Python's overhead, and of at most 16 MB.
BUFFER_DRAWS = 2**14
BUFFER_VALUES = 2**21


@dataclass
class Batch:
    """The responses of a group to consecutive draws.

    Attributes:
        group: The models.
        start: The first draw's number.
        values: Shape ``(draws, outputs, models)``; NaN where a draw was skipped.
        seconds: Each model's wall time, summed over the ranks that took part.
        retried: How many draws succeeded only when tried again.
    """

    group: Group
    start: int
    values: Array
    seconds: Array
    retried: int = 0


@dataclass
class Summary:
    """A batch of which only the power sums are kept."""

    group: Group
    start: int
    stop: int
    sums: PowerSums
    seconds: Array


class Tally:
    """The power sums, first draws, time and failures of a group.

    Draws are summed in blocks of a fixed size, so on one rank not even the rounding depends on
    how they were batched.
    """

    def __init__(self, order: int, folds: int) -> None:
        self.order, self.folds = order, folds
        self.draws = 0
        self.retried = 0
        self.seconds: Array | float = 0.0
        self._sums: PowerSums | None = None
        self._first: list[tuple[int, Array]] = []
        self._buffer: list[tuple[Array, Array]] = []
        self._buffered = 0

    @property
    def size(self) -> int:
        """The number of draws that were not skipped."""
        self.flush()
        return 0 if self._sums is None else self._sums.size

    def add(self, piece: Batch | Summary) -> None:
        """Take in finished draws."""
        self.seconds = self.seconds + piece.seconds
        if isinstance(piece, Summary):
            self.draws += piece.stop - piece.start
            self._merge(piece.sums)
            return
        values, start = piece.values, piece.start
        self.draws += len(values)
        self.retried += piece.retried
        if np.isnan(values[:, 0, 0]).all():
            return
        if (room := preview_size(*values.shape[1:]) - start) > 0:
            self._first.append((start, values[:room].copy()))
        self._buffer.append((start + np.arange(len(values)), values))
        self._buffered += len(values)
        block = min(BUFFER_DRAWS, max(30, BUFFER_VALUES // values[0].size))
        if self._buffered >= block:
            self._sum_buffer(block)

    def flush(self) -> None:
        """Sum the draws that wait in the buffer."""
        if self._buffered:
            self._sum_buffer(self._buffered)

    def __add__(self, other: Tally) -> Tally:
        total = Tally(self.order, self.folds)
        for part in (self, other):
            part.flush()
            total.draws += part.draws
            total.retried += part.retried
            total.seconds = total.seconds + part.seconds
            total._first += part._first
            if part._sums is not None:
                total._merge(part._sums)
        return total

    def sample(self) -> Sample:
        """Return the sample, which must not be empty."""
        self.flush()
        assert self._sums is not None
        length = max((start + len(values) for start, values in self._first), default=0)
        preview = np.full((length, *self._sums.shift.shape[1:]), np.nan)
        for start, values in self._first:
            preview[start : start + len(values)] = values
        return Sample(self._sums, preview)

    def _sum_buffer(self, block: int) -> None:
        index, values = (np.concatenate(column) for column in zip(*self._buffer))
        self._buffered %= block
        whole = len(index) - self._buffered
        for rows in (slice(start, start + block) for start in range(0, whole, block)):
            self._merge(PowerSums.of(values[rows], self.order, self.folds, index[rows]))
        self._buffer = [(index[whole:], values[whole:])] if self._buffered else []

    def _merge(self, sums: PowerSums) -> None:
        self._sums = sums if self._sums is None else self._sums + sums
