"""A work queue without a master: shared counters that ranks advance by one-sided MPI."""

from __future__ import annotations

import numpy as np

from dolfinx_cvs._typing import Comm
from dolfinx_cvs.runtime.parallel import MPI

CLOSED = 2**42  # more than any run draws, yet a million ranks can add it without overflow


class Counters:
    """Counters in rank 0's memory. Entering and leaving the context are collective."""

    def __init__(self, comm: Comm, count: int) -> None:
        self._comm = comm
        self._local = np.zeros(count, dtype=np.int64)
        self._window = None

    def __enter__(self) -> Counters:
        if self._comm.size > 1:
            size = self._local.nbytes if self._comm.rank == 0 else 0
            self._window = window = MPI.Win.Allocate(size, self._local.itemsize, comm=self._comm)
            if self._comm.rank == 0:
                window.Lock(0)
                window.Put(self._local, 0)
                window.Unlock(0)
            self._comm.Barrier()
            window.Lock_all()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._window is not None:
            self._window.Unlock_all()
            self._window.Free()

    def claim(self, counter: int, amount: int) -> int:
        """Advance a counter atomically and return its former value."""
        if self._window is None:
            self._local[counter] += amount
            return int(self._local[counter]) - amount
        former = np.empty(1, dtype=np.int64)
        self._window.Fetch_and_op(np.array([amount], dtype=np.int64), former, 0, counter, MPI.SUM)
        self._window.Flush(0)
        return int(former[0])

    def close(self) -> None:
        """Exhaust all counters, so that every rank stops after what it has claimed."""
        for counter in range(len(self._local)):
            self.claim(counter, CLOSED)


class BatchSizer:
    """Finds how many draws to claim at once: enough to hide overheads, few enough to balance.

    Batches grow while they are brief, or while growing makes each draw much cheaper, as it does
    for vectorised code.
    """

    BRIEF = 0.02
    LONG = 5.0
    FACTOR = 4

    def __init__(self, declared: list[int | None], largest: int) -> None:
        self._limit = min([largest, *(size for size in declared if size)])
        self.declared = self._settled = all(declared) or self._limit == 1
        self._per_draw = np.inf
        self.size = self._limit if self._settled else 1

    def limit(self, largest: int) -> None:
        """Lower the largest size."""
        self._limit = min(self._limit, max(largest, 1))
        self.size = min(self.size, self._limit)

    def observe(self, size: int, seconds: float) -> None:
        """Learn from a finished batch."""
        if self._settled or size < self.size:
            return
        cheaper, self._per_draw = seconds / size < self._per_draw / 2, seconds / size
        if seconds < self.BRIEF or (cheaper and seconds < self.LONG):
            self.size = min(self.FACTOR * size, self._limit)
        else:
            self.size = size if cheaper else max(size // self.FACTOR, 1)
            self._settled = True
