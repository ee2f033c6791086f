"""The user's ``update`` function, and the undoing of what it writes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import compress
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np

from dolfinx_cvs._typing import Array, Comm
from dolfinx_cvs.fem.coefficients import Snapshot, StartingValues, values_of
from dolfinx_cvs.inputs.arguments import shown
from dolfinx_cvs.models.comparison import NOTED_DRIFT
from dolfinx_cvs.runtime.parallel import collectively, summed

T = TypeVar("T")


class Update:
    """Calls the function, if there is one, and finds out which coefficients it writes to.

    Those entries start every sample from the values that they had when the model was made. The
    others are left alone, since the user may change them between runs.

    Attributes:
        watched: All that it might write to.
        starting_values: Tells which of those the user has changed.
        has_finished: Whether it has been seen through a whole sample.
        repeats: Whether all that :meth:`confirmed` has run again has ended as it first did.
    """

    def __init__(self, function: Callable[[], None] | None, comm: Comm) -> None:
        if function is not None and not callable(function):
            raise TypeError(f"update must be a function of no arguments, not {shown(function)}")
        self._function, self._comm = function, comm
        self.has_finished, self.repeats = False, True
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
        self._arrays = [values_of(coefficient) for coefficient in self.watched]
        self._first = [array.copy() for array in self._arrays]
        self._seen = np.arange(len(self.watched)) < len(written)
        self._is_kept = np.zeros_like(self._seen)
        self._entries = [np.full(a.shape, seen) for a, seen in zip(self._arrays, self._seen)]

    def written(self) -> list[Any]:
        """Return what the function writes to. Until a sample has shown that, it may be anything."""
        return self.seen_written() if self.has_finished else self.watched

    def seen_written(self) -> list[Any]:
        """Return what it has written to so far."""
        return list(compress(self.watched, self._seen))

    def kept(self) -> list[Any]:
        """Return what it has written and remembers having written, so that it is never undone."""
        return list(compress(self.watched, self._is_kept))

    @contextmanager
    def during_run(self, restoring: AbstractContextManager[None]) -> Iterator[None]:
        """Put back all but :meth:`kept` after a run, whatever another context puts back."""
        before, kept = Snapshot.of(self.watched), Snapshot([])
        try:
            with restoring, self.starting_values.during_run():
                try:
                    yield
                finally:
                    kept = Snapshot.of(self.kept())
        finally:
            before.restore()
            kept.restore()

    def undo(self) -> None:
        """Give all that has been written its first values."""
        for i in np.flatnonzero(~self._is_kept):
            np.copyto(self._arrays[i], self._first[i], where=self._entries[i])

    @contextmanager
    def observed(self, whole_sample: bool) -> Iterator[None]:
        """Note what the function writes within a block. Collective."""
        if not self:
            yield
            return
        self._before = [array.copy() for array in self._arrays]
        try:
            yield
        finally:  # the ranks cannot compare what a failed sample has written, but each can undo it
            for entries, array, before in zip(self._entries, self._arrays, self._before):
                entries |= array != before
            self.starting_values.note_as_left()
        self._seen = self._seen | self._on_any_rank(self._entries)
        self.has_finished = self.has_finished or whole_sample

    def confirmed(self, run: Callable[[], T], results: Sequence[Any] = ()) -> T:
        """Run a sample or its beginning, and repeat it if it has written to something new.

        A function may remember what it has written, as one does that interpolates a load only when
        that is switched. Undoing it would then be wrong. So the new writes are undone from now on
        only as far as the run then repeats. Collective.

        Args:
            run: Resets, and runs.
            results: The other coefficients that it sets.
        """
        known, result = self._seen, run()
        if not (self._confirms and (new := self._seen & ~known).any()):
            return result
        if self._differ_from_first(self._before)[new].any():  # as the user's own loop may leave it
            result = run()
        end, kept = Snapshot.of([*self.watched, *results]), self._is_kept

        def repeats(to_keep: Array) -> bool:
            end.restore()
            self._is_kept = kept | to_keep
            try:
                run()
            except Exception:  # the first run did not fail, so this one has not repeated it
                return False
            again = Snapshot.of([*self.watched, *results]).values
            return not any(differ(*pair, self._comm) for pair in zip(again, end.values))

        if not repeats(np.zeros_like(new)):
            not_rewritten = new & ~self._differ_from_first(self._arrays)
            if not ((not_rewritten.any() and repeats(not_rewritten)) or repeats(new)):
                self._is_kept, self.repeats = kept, False
        end.restore()
        return result

    def _differ_from_first(self, arrays: list[Array]) -> Array:
        """Flag the arrays whose written entries have not their first values, on any rank."""
        triples = zip(arrays, self._first, self._entries)
        return self._on_any_rank([(array != first) & entries for array, first, entries in triples])

    def _on_any_rank(self, flags: list[Array]) -> Array:
        return summed(self._comm, [entries.any() for entries in flags]) > 0


def largest(values: Array, comm: Comm) -> float:
    """Return the largest size of the finite values of all ranks."""
    return float(comm.allreduce(np.abs(values[np.isfinite(values)]).max(initial=0.0), MPI.MAX))


def differ(a: Array, b: Array, comm: Comm) -> bool:
    """Tell whether the values of a coefficient differ by more than a solver's errors."""
    return largest(a - b, comm) > NOTED_DRIFT * largest(b, comm)
