"""Which team of ranks evaluates which draws of a round.

The dealer's own team solves too, and can deal only between its batches. So every team is dealt
enough to outlast the dealer's next batch, and no more, which leaves most draws to those who turn
out to be quick.
"""

from __future__ import annotations

import heapq
import itertools
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from dolfinx_cvs.runtime.batch_size import BatchSizer

MARGIN = 1.2  # on the dealer's absence, so that equal solves are dealt one ahead despite jitter
# Early in a round it costs nothing to allow for so many times the slowest batch, as long as that is
# under this share of the work that is left for each team.
EARLY_MARGIN, EARLY_SHARE = 8.0, 0.25
MOST_AHEAD = 100  # batches, whose list is still a message that needs no answer from its receiver
UNEVEN = 1.5  # the ratio of a slow batch to the mean one, from which dealing ahead unbalances
# From so many teams, it pays the dealer to stop solving for the last few uneven batches of each
# team, and to deal those as they are needed. Both were found by simulation.
MANY_TEAMS, LAST_BATCHES = 16, 8
# From so many, it also only deals until then. That costs 3% at most, where a solve of its own that
# did not end would idle them all. Each team then has a spare batch, so as not to wait for answers.
VERY_MANY_TEAMS = 32


class Segment(NamedTuple):
    """Consecutive draws of one group of models.

    Attributes:
        start: The number of the first.
        stop: One past that of the last.
        sizer: The group's.
        is_shared: Whether a team solves each draw together. If not, its ranks divide a batch.
    """

    start: int
    stop: int
    sizer: BatchSizer
    is_shared: bool


class Share(NamedTuple):
    """The draws of a segment that a team evaluates at once."""

    segment: int
    start: int
    stop: int


class Report(NamedTuple):
    """What a team says of the oldest share that it holds.

    Attributes:
        seconds: How long that took.
        ended: When it ended, in seconds since the round began.
        largest: The most draws whose responses fit in a rank's memory.
    """

    seconds: float
    ended: float
    largest: int


@dataclass
class _Team:
    size: int
    held: deque[Share] = field(default_factory=deque)
    began: float = 0.0


class Dealer:
    """Deals the draws in the order of their numbers. Its own team is the first.

    Args:
        segments: The work.
        team_sizes: The number of ranks in each team.

    Attributes:
        finished: How many draws of each segment have been reported.
    """

    def __init__(self, segments: Sequence[Segment], team_sizes: Sequence[int]) -> None:
        self._segments, self._teams = segments, [_Team(size) for size in team_sizes]
        self._ranks = sum(team_sizes)
        self._left = deque(Share(i, s.start, s.stop) for i, s in enumerate(segments))
        self.finished = [0] * len(segments)

    @property
    def has_more(self) -> bool:
        """Whether any draw is yet to be dealt."""
        return bool(self._left)

    def close(self) -> None:
        """Deal no more."""
        self._left.clear()

    def take(self, number: int, report: Report) -> None:
        """Learn from a team's report."""
        team = self._teams[number]
        share, team.began = team.held.popleft(), report.ended
        sizer = self._segments[share.segment].sizer
        sizer.observe(self._per_rank(team, share), report.seconds)
        sizer.limit(report.largest)
        self.finished[share.segment] += share.stop - share.start

    def deal(self, now: float) -> dict[int, list[Share]]:
        """Return the new shares of each team that gets any, the first to run dry first."""
        dealt: dict[int, list[Share]] = {}
        numbers = range(self._only_deals(), len(self._teams))
        spare = numbers.start and not self._is_near_the_end()
        queue = sorted((self._dry_at(self._teams[i], now), i) for i in numbers)
        queue = [entry for entry in queue if len(self._teams[entry[1]].held) < MOST_AHEAD]
        while self._left and queue:
            dry_at, number = heapq.heappop(queue)
            team = self._teams[number]
            if len(team.held) > spare and dry_at >= now + self._absence():
                continue
            if not team.held:
                team.began = now
            team.held.append(share := self._cut(team))
            dealt.setdefault(number, []).append(share)
            if len(team.held) < MOST_AHEAD:
                heapq.heappush(queue, (dry_at + self._seconds(team, share), number))
        return dealt

    def _only_deals(self) -> bool:
        """Tell whether the first team had better leave the rest to the others."""
        if (teams := len(self._teams)) < MANY_TEAMS or not self._left:
            return False
        if not self._is_near_the_end():
            return teams >= VERY_MANY_TEAMS
        return bool(self._next_sizer.slow > UNEVEN * self._next_sizer.mean)

    def _is_near_the_end(self) -> bool:
        waiting = (share for team in self._teams for share in itertools.islice(team.held, 1, None))
        left = sum(stop - start for _, start, stop in (*self._left, *waiting))
        return left <= LAST_BATCHES * self._next_sizer.size * len(self._teams)

    @property
    def _next_sizer(self) -> BatchSizer:
        return self._segments[self._left[0].segment].sizer

    def _absence(self) -> float:
        """Return for how long the teams must have work, to last until the next deal."""
        own = self._teams[0]
        if len(self._teams) == 1 or not own.held:
            return 0.0
        sizer, draws = self._segments[own.held[0].segment].sizer, self._per_rank(own, own.held[0])
        early = min(EARLY_MARGIN * sizer.slowest * draws, EARLY_SHARE * self._left_for_each())
        least = MARGIN * (sizer.slow * draws or self._longest())
        return least if sizer.is_growing else max(least, early)

    def _left_for_each(self) -> float:
        seconds = (self._segments[i].sizer.mean * (stop - start) for i, start, stop in self._left)
        return sum(seconds) / len(self._teams)

    def _dry_at(self, team: _Team, now: float) -> float:
        present, *later = [self._seconds(team, share) for share in team.held] or [0.0]
        return max(team.began + present, now) + sum(later)

    def _seconds(self, team: _Team, share: Share) -> float:
        mean = self._segments[share.segment].sizer.mean
        return mean * self._per_rank(team, share) or self._longest()

    def _longest(self) -> float:
        """Return a guess at the seconds of a batch of a group that has not been timed."""
        return max(segment.sizer.mean for segment in self._segments) or 1.0

    def _per_rank(self, team: _Team, share: Share) -> int:
        workers = 1 if self._segments[share.segment].is_shared else team.size
        return -((share.start - share.stop) // workers)

    def _cut(self, team: _Team) -> Share:
        """Take a team's next batch off what is left."""
        index, start, stop = self._left.popleft()
        first, _, sizer, is_shared = self._segments[index]
        workers, in_all = (1, len(self._teams)) if is_shared else (team.size, self._ranks)
        # A size that was found by timing may be far too large for slow and uneven draws.
        fair = -((first - stop) // (in_all if sizer.is_declared else 3 * in_all - 2))
        size = sizer.next_size(min(fair, -((start - stop) // workers)))
        end = min(start + workers * size, stop)
        if end < stop:
            self._left.appendleft(Share(index, end, stop))
        return Share(index, start, end)
