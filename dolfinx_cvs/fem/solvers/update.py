"""The user's ``update`` function, and the undoing of what it writes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import numpy as np

from dolfinx_cvs._typing import Array, Comm
from dolfinx_cvs.fem.coefficients import Snapshot, StartingValues
from dolfinx_cvs.inputs.arguments import shown
from dolfinx_cvs.runtime.parallel import collectively, summed

T = TypeVar("T")


class Update:
    """Calls the function, if there is one, and finds out which coefficients it writes to.

    Those start every sample from the values that they had when the model was made. The others are
    left alone, since the user may change them between runs.

    Attributes:
        watched: All that it might write to.
        starting_values: Tells which of those the user has changed.
    """

    def __init__(self, function: Callable[[], None] | None, comm: Comm) -> None:
        if function is not None and not callable(function):
            raise TypeError(f"update must be a function of no arguments, not {shown(function)}")
        self._function, self._comm, self._has_finished = function, comm, False
        self.watch([], [], False)

    def __bool__(self) -> bool:
        return self._function is not None

    def __call__(self) -> None:
        """Call the function. Collective."""
        if self._function is not None:
            with collectively(self._comm) if self._comm.size > 1 else nullcontext():
                self._function()

    def watch(self, candidates: Sequence[Any], written: Sequence[Any], confirm: bool) -> None:
        """Note the first values of some coefficients.

        Args:
            candidates: What the function might write to.
            written: What it might read, and every sample is known to write to.
            confirm: Whether :meth:`confirmed` may repeat its work.
        """
        self.watched, self._confirms = [*written, *candidates] if self else [], confirm
        self.starting_values = StartingValues(self.watched, self._comm)
        self._first = [Snapshot.of([coefficient]) for coefficient in self.watched]
        self._seen = np.arange(len(self.watched)) < len(written)
        # The ranks cannot compare what a failed sample has written, but each can undo it.
        self._seen_here, self._is_cache = self._seen.copy(), np.zeros_like(self._seen)

    def written(self) -> list[Any]:
        """Return what the function writes to. Until a sample has shown that, it may be anything."""
        return self.seen_written() if self._has_finished else self.watched

    def seen_written(self) -> list[Any]:
        """Return what it has written to so far."""
        return [c for c, seen in zip(self.watched, self._seen) if seen]

    def undo(self) -> None:
        """Give all that has been written its first values."""
        for i in np.flatnonzero(self._seen_here & ~self._is_cache):
            self._first[i].restore()

    @contextmanager
    def observed(self, whole_sample: bool) -> Iterator[None]:
        """Note what the function writes within a block. Collective."""
        if not self:
            yield
            return
        unseen = np.flatnonzero(~self._seen_here)
        before = Snapshot.of(self.watched[i] for i in unseen)
        try:
            yield
        finally:
            self._seen_here[unseen] = before.changes()
            self.starting_values.note_as_left()
        self._seen = summed(self._comm, self._seen_here) > 0
        self._seen_here = self._seen.copy()
        self._has_finished = self._has_finished or whole_sample

    def confirmed(self, run: Callable[[], T]) -> T:
        """Run a sample or its beginning, and again if it has written to something new. Collective.

        The second run starts from the right values. What it does not write again, the function
        computes once and keeps, so that must not be undone.
        """
        known, result = self._seen, run()
        if not (self._confirms and (new := self._seen & ~known).any()):
            return result
        left, was_moved = [Snapshot.of([c]) for c in self.watched], self._moved()
        again = run()
        if not (is_cache := new & was_moved & ~self._moved()).any():
            return again
        self._is_cache |= is_cache
        for i in np.flatnonzero(is_cache):
            left[i].restore()
        run()
        return result

    def _moved(self) -> Array:
        """Flag what differs from its first values on any rank."""
        return summed(self._comm, [any(first.changes()) for first in self._first]) > 0
