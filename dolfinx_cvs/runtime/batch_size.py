"""How many draws to evaluate at once, and how long that takes."""

from collections import deque

BRIEF, LONG = 0.02, 5.0  # seconds: a batch that hides its overheads, and one that a kill may lose
FACTOR = 4  # by which batches grow; vectorised code then shows itself beyond any timing noise
REMEMBERED = 32  # batches, which give the mean of times that vary tenfold to an eighth
SLOW_SHARE = 0.1  # of the batches may be slower than a slow one


class BatchSizer:
    """Finds a size that is large enough to hide overheads, and small enough to balance.

    Batches grow while they are brief, or while growing makes each draw much cheaper, as it does
    for vectorised code.

    Args:
        declared: The batch size of each model of a group, if it has one.
        largest: The most draws that fit in memory.

    Attributes:
        is_declared: Whether every model has a size.
        mean: The seconds of a draw; zero until one has been timed.
        slow: The same in a slow batch.
        slowest: The same in the slowest recent one.
    """

    def __init__(self, declared: list[int | None], largest: int) -> None:
        self._limit = min([largest, *(size for size in declared if size)])
        self.is_declared = self._settled = all(declared) or self._limit == 1
        self._size = self._limit if self._settled else 1
        self._recent: deque[float] = deque(maxlen=REMEMBERED)
        self._is_on_trial = False
        self.mean = self.slow = self.slowest = 0.0

    @property
    def size(self) -> int:
        """That of the batches so far."""
        return min(self._size, self._limit)

    @property
    def is_growing(self) -> bool:
        """Whether a larger size is yet to be tried."""
        return not self._settled and self._size < self._limit and self._size * self.mean < LONG

    def next_size(self, most: int) -> int:
        """Return the size of the next batch."""
        size = min(self.size, most)
        if not (self.is_growing and self._recent):
            return size
        larger = min(FACTOR * self._size, self._limit)
        if self._size == 1:  # these may be slow solves, of which one long batch is enough
            if self._is_on_trial or most < larger:
                return size
            self._is_on_trial = True
        return min(larger, most)

    def limit(self, largest: int) -> None:
        """Lower the largest size."""
        self._limit = min(self._limit, max(largest, 1))

    def observe(self, size: int, seconds: float) -> None:
        """Learn from a finished batch."""
        if not self._settled and self._size < min(FACTOR * self._size, self._limit) <= size:
            if seconds < BRIEF or seconds / size < min(self._recent) / 2:
                self._size = size
                self._recent.clear()
            else:
                self._settled = True
        if size != self._size and self._recent and not self._settled:
            return  # a trial is judged against batches of the present size alone
        self._recent.append(seconds / size)
        self.mean = sum(self._recent) / len(self._recent)
        ordered = sorted(self._recent)
        self.slow, self.slowest = ordered[int((1 - SLOW_SHARE) * len(ordered))], ordered[-1]
