"""Sharing a set-up among teams of ranks: the first team decides, and hands parts to the others.

Only one team takes decisions, so teams that round differently cannot fall out of step.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

from dolfinx_cvs._typing import Comm
from dolfinx_cvs.runtime.interrupts import SolveAbandoned
from dolfinx_cvs.runtime.messages import receive, send
from dolfinx_cvs.runtime.parallel import MPI, SerialComm, collectively, portable, private_comm

Work: TypeAlias = Callable[[Any, Sequence[Any]], list[Any]]
"""Takes a task and some items, and returns a result for each. Collective on a team."""


class Crew:
    """The teams that hold the same parts of a mesh as the first, rank by rank.

    Attributes:
        leads: Whether this rank is in the first team.
        helps: Whether it is in another team of the crew.
    """

    def __init__(self, team: Comm, across: Comm | None) -> None:
        self._team, self._across = team, across
        self.leads = across is not None and across.rank == 0
        self.helps = across is not None and across.rank > 0

    def map(self, work: Work, task: Any, items: Sequence[Any]) -> list[Any]:
        """Return the result for each item, from whichever team. Collective on the first."""
        across = self._across
        if across is None or across.size == 1:
            return work(task, items)
        helpers = range(1, across.size)
        for i in helpers:
            send(across, (task, items[i :: across.size]), i)
        outcomes = [self._attempt(work, task, items[:: across.size])]
        outcomes += [receive(across, i) for i in helpers]
        results: list[Any] = [None] * len(items)
        for i, outcome in enumerate(outcomes):
            if isinstance(outcome, BaseException):
                raise outcome
            results[i :: across.size] = outcome
        return results

    def serve(self, work: Work) -> None:
        """Do what the first team hands over, until it has finished."""
        assert self._across is not None
        while (order := receive(self._across, 0)) is not None:
            send(self._across, self._attempt(work, *order), 0)

    def _attempt(self, work: Work, task: Any, items: Sequence[Any]) -> list[Any] | BaseException:
        try:
            with collectively(self._team):
                results = work(task, items) if len(items) else []
        except (Exception, SolveAbandoned) as error:  # the first team raises it
            return portable(error)
        return results


@contextmanager
def crew_of(comm: Comm, team: Comm | None, layout: Any) -> Iterator[Crew]:
    """Form the crew, and dismiss it whatever happens. Collective.

    Args:
        comm: All ranks.
        team: Those that hold a mesh together with this one.
        layout: Equal on two ranks if their local vectors mean the same.
    """
    team = SerialComm() if team is None else private_comm(team)
    if comm.size == team.size:
        yield Crew(team, SerialComm())
        return
    members, layouts = zip(*team.allgather((comm.rank, layout)))
    across = comm.Split(
        team.rank if comm.bcast(layouts) == layouts else MPI.UNDEFINED, min(members)
    )
    crew = Crew(team, across or None)
    try:
        yield crew
    finally:
        if crew.leads:
            for helper in range(1, across.size):
                send(across, None, helper)
        if across:
            across.Free()
