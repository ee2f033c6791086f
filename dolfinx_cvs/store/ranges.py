"""Sets of draw numbers, held as sorted, disjoint half-open ranges."""

from bisect import bisect_left


class Ranges:
    """The draws of a group that are done."""

    def __init__(self) -> None:
        self._edges: list[int] = []

    @property
    def end(self) -> int:
        """One past the last draw in the set."""
        return self._edges[-1] if self._edges else 0

    @property
    def unbroken(self) -> int:
        """The number of draws before the first that is missing."""
        return self._edges[1] if self._edges and self._edges[0] == 0 else 0

    def add(self, start: int, stop: int) -> bool:
        """Add a range unless it overlaps the set, and tell whether it was added."""
        i = bisect_left(self._edges, start + 1)
        if i % 2 or (i < len(self._edges) and self._edges[i] < stop):
            return False
        joins_left = i > 0 and self._edges[i - 1] == start
        joins_right = i < len(self._edges) and self._edges[i] == stop
        new = [start] * (not joins_left) + [stop] * (not joins_right)
        self._edges[i - joins_left : i + joins_right] = new
        return True

    def missing(self, size: int) -> list[tuple[int, int]]:
        """Return the ranges below ``size`` that are not in the set."""
        edges = [0, *self._edges, size]
        gaps = ((start, min(stop, size)) for start, stop in zip(edges[::2], edges[1::2]))
        return [(start, stop) for start, stop in gaps if start < stop]
