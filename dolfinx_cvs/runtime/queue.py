"""The messages between the dealer on rank 0 and the leader of every other team.

They are short, and nobody waits for one while there is work in hand. So the queue needs neither
one-sided MPI nor a library that makes progress in the background.
"""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from dolfinx_cvs._typing import Comm
from dolfinx_cvs.runtime.dealer import Dealer, Report, Segment, Share
from dolfinx_cvs.runtime.parallel import MPI, wait_until

PROBES = 3  # in a row that find nothing; a library may only notice a message during one
# The last message in either direction. With the second, the dealer takes back what it has dealt.
NO_MORE, STOP = "no more", "stop"


class WorkQueue:
    """One round's work. Making and closing it are collective, and the rest is so on a team.

    Args:
        comm: All ranks.
        team: Those that take their shares together with this one.
        segments: The work. Only the sizers on rank 0 learn from it.
        should_stop: Tells whether this rank wants the round to end, without what it holds.
        show: On rank 0, is told how many draws of each segment are done, also while it only waits.
    """

    def __init__(
        self,
        comm: Comm,
        team: Comm,
        segments: Sequence[Segment],
        should_stop: Callable[[], bool],
        show: Callable[[Sequence[int]], None],
    ) -> None:
        self._team, self._should_stop, self._show = team, should_stop, show
        self._leader = min(team.allgather((comm.rank, team.rank)))[1]
        leads = team.rank == self._leader
        self._leaders: Comm = None
        if team.size < comm.size:
            self._leaders = comm.Split(0 if leads else MPI.UNDEFINED, comm.rank) or None
        self._held: deque[Share] = deque()
        self._sent: list[Any] = []
        self._is_cut_short = False
        self._dealer: Dealer | None = None
        # Those that are yet to send their last message, and those that are yet to be sent it.
        self._senders: set[int] = set()
        if comm.rank == 0:
            others = range(1, self._leaders.size if self._leaders else 1)
            # This also opens the connections, which takes both ends, before any is busy.
            sizes = [team.size, *(self._receive(other) for other in others)]
            self._dealer, self._senders = Dealer(segments, sizes), set(others)
        elif self._leaders:
            self._senders = {0}
            self._send(team.size, 0)
        self._receivers = set(self._senders)
        self._begin = time.monotonic()

    def next(self) -> Share | None:
        """Return the team's next share, or ``None`` if there is no more or the round is to end."""
        share = None
        if self._team.rank == self._leader:
            wait_until(self._is_decided)
            share = self._held.popleft() if self._held and not self._should_stop() else None
        share, stop = self._team.bcast(share, root=self._leader), self._should_stop()
        return None if self._team.allreduce(stop) else share

    def report(self, seconds: float, largest: int) -> None:
        """Say that this rank has done its part of the share, as a :class:`Report` does."""
        times, limits = zip(*self._team.allgather((seconds, largest)))
        report = Report(max(times), time.monotonic() - self._begin, min(limits))
        if self._dealer:
            self._dealer.take(0, report)
        elif self._leaders:
            self._send(report, 0)

    def close(self) -> None:
        """Tell the others that this team has left, and wait for their last messages."""
        if self._leaders:
            self._send_last(STOP)
            wait_until(self._is_silent)
            self._leaders.Free()

    def _is_decided(self) -> bool:
        """Exchange messages, and tell whether there is a share or none is to come."""
        self._read()
        if self._should_stop():
            return True
        if not self._dealer:
            return bool(self._held or not self._senders)
        for team, shares in self._dealer.deal(time.monotonic() - self._begin).items():
            if team:
                self._send(shares, team)
            else:
                self._held.extend(shares)
        if not self._dealer.has_more:
            self._send_last(STOP if self._is_cut_short else NO_MORE)
        return bool(self._held or not self._dealer.has_more)

    def _is_silent(self) -> bool:
        self._read()
        return not (self._senders or self._sent)

    def _read(self) -> None:
        for sender, message in self._arrived():
            if message in (NO_MORE, STOP):
                self._senders.remove(sender)
                # A team leaves before it has been told to only if the round is to end.
                if sender in self._receivers and message == STOP:
                    self._is_cut_short = True
                    self._held.clear()
                    if self._dealer:
                        self._dealer.close()
            elif self._dealer:
                self._dealer.take(sender, message)
            else:
                self._held.extend(message)
        self._sent = [request for request in self._sent if not request.Test()]
        if self._dealer:
            self._show(self._dealer.finished)

    def _arrived(self) -> Iterator[tuple[int, Any]]:
        misses = 0
        while self._leaders and self._senders and misses < PROBES:
            status, misses = MPI.Status(), misses + 1
            if message := self._leaders.improbe(status=status):
                misses = 0
                yield status.source, message.recv()

    def _receive(self, sender: int) -> Any:
        wait_until(lambda: self._leaders.iprobe(sender))
        return self._leaders.recv(source=sender)

    def _send(self, message: Any, receiver: int) -> None:
        self._sent.append(self._leaders.isend(message, receiver))

    def _send_last(self, message: str) -> None:
        while self._receivers:
            self._send(message, self._receivers.pop())
