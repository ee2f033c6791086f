"""Whether the ranks of a run hold one model, which each team of them can evaluate on its own.

The samples of all teams are pooled. Equal fingerprints settle the matter for free; otherwise all
ranks evaluate the same draws in step, which is safe even for code that communicates.
"""

import time

from dolfinx_cvs._typing import Array, Comm
from dolfinx_cvs.inputs.draws import RandomDraws
from dolfinx_cvs.models.comparison import TOLERANCE, close, is_noise, same_responses
from dolfinx_cvs.models.errors import ShapeError
from dolfinx_cvs.models.model import Model
from dolfinx_cvs.runtime.messages import broadcast
from dolfinx_cvs.runtime.parallel import collectively

ATTEMPTS = 3  # draws to try, since a model may rightly fail on some
# A model that is known to be written differently is tried on more draws while that is quick.
QUICK_SECONDS, GROWTH, MOST_DRAWS = 0.02, 8, 4096
# An indicator with noise of its own passes for noiseless so many times once in a million.
REPEATS = 8
# Times a draw, to find another response of a function that is mostly flat, as an indicator is.
FAR_SCALES = (1, 2, -2, 3, -3, 4, -4, 6, -6)
OTHER_PARTITION = 1e-3  # what a loose iterative solver may differ by between teams of unequal size

REMEDY = (
    "Their samples would be pooled. For a separate study on each rank pass comm=MPI.COMM_SELF to "
    "the run, or for one on each team of ranks the team's communicator"
)


def check_ranks_agree(comm: Comm, model: Model) -> list[str]:
    """Return warnings about the ranks' models, if there are any. Collective.

    Raises:
        ValueError: If they differ, or communicate without having been given a communicator.
    """
    place = (1, 0) if model.comm is None else (model.comm.size, model.comm.rank)
    if not comm.allreduce(place[0] < comm.size):
        return []
    with collectively(comm):
        own = model.fingerprint()
    if comm.allreduce(not close(comm.bcast(own.inputs), own.inputs)):
        raise ValueError(f"the ranks hold different models: their inputs differ. {REMEDY}")

    everyone = comm.allgather((place, own.code, own.hidden_state, model.comm is None))
    places, codes, hidden, undeclared = zip(*everyone)
    unequal_teams = len({size for size, _ in places}) > 1
    by_place = dict(zip(places, codes))
    written_differently = any(code != by_place[where] for where, code in zip(places, codes))
    if not (written_differently or unequal_teams or any(hidden)):
        return []

    probe = _Probe(comm, model, unequal_teams)
    if (responses := probe.first_responses(many=written_differently)) is None:
        return []  # the run itself reports the failures
    if all(undeclared) and any(hidden):
        probe.check_independent(responses[:1])
    # Two counts can agree on a few draws, and on any number if their events are rare.
    is_unsettled = len(responses) < MOST_DRAWS or (responses == responses[0]).all()
    if written_differently and is_unsettled and (responses == responses.round()).all():
        return [
            f"the ranks' copies of {model.name} refer to different values, and their trial draws "
            f"gave only whole numbers, which leaves open whether they are one model. {REMEDY}"
        ]
    return []


class _Probe:
    """Evaluates draws on all ranks in step. Every method is collective."""

    def __init__(self, comm: Comm, model: Model, unequal_teams: bool) -> None:
        self._comm, self._model, self._strict = comm, model, not unequal_teams
        self._draws = RandomDraws(0, "ranks", model.dimension)
        self._first, self._seconds = 0, 0.0

    def first_responses(self, many: bool) -> Array | None:
        """Check that all ranks give the same responses, and return rank 0's."""
        for self._first in range(ATTEMPTS):
            if (responses := self._compared(1)) is not None:
                break
        else:
            return None
        while many and len(responses) < MOST_DRAWS:
            # On a busy machine any one rank may be held up, so the quickest decides.
            if not self._comm.allreduce(self._seconds <= QUICK_SECONDS):
                break
            if (more := self._compared(GROWTH * len(responses))) is None:
                break
            responses = more
        return responses

    def check_independent(self, response: Array) -> None:
        """Check that what one rank is asked does not change what another answers."""
        comm, same = self._comm, self._theta(0, 1)
        for i, scale in enumerate(FAR_SCALES):
            other = scale * self._theta(1 + (i + 1) // 2, 2 + (i + 1) // 2)
            unequal = other if comm.rank else same
            if (mixed := self._evaluate(unequal)) is None:
                continue
            # Rank 0 should answer as before, and the others should not.
            if not comm.allreduce(self._same(response, mixed) == bool(comm.rank)):
                return
            if (others := self._evaluate(other)) is None:
                continue
            expected = others if comm.rank else response
            if comm.allreduce(not self._same(expected, mixed)):
                if not self._always((same, response), (other, others), (unequal, mixed)):
                    return  # too noisy to tell
                raise ValueError(
                    f"the response of {self._model.name} on one rank depends on the draws of the "
                    "others, as it does when they share a mesh. Pass that mesh's communicator, as "
                    "in FunctionModel(f, inputs, comm=mesh.comm), or build the mesh on "
                    "MPI.COMM_SELF"
                )

    def _compared(self, count: int) -> Array | None:
        comm, theta = self._comm, self._theta(0, count)
        if (own := self._evaluate(theta)) is None:
            return None
        first = broadcast(comm, own)
        if comm.allreduce(first.shape != own.shape):
            raise ShapeError(
                f"{self._model.name} has {first.shape[1]} outputs on one rank and more or fewer "
                f"on another. {REMEDY}"
            )
        if not comm.allreduce(not self._same(first, own)):
            return first
        # A solver that starts from its last solution needs another draw in between to show it.
        self._evaluate(self._theta(count, count + 1))
        if (again := self._evaluate(theta)) is None:
            return None
        agrees = self._same(broadcast(comm, again), again) or is_noise(first, own, again)
        if comm.allreduce(not agrees) and self._always((theta, again)):
            raise ValueError(
                f"the ranks hold different models: {self._model.name} gives them different "
                f"responses to the same draw. {REMEDY}. If the ranks share a mesh and each returns "
                "its own part, sum the parts and give the model that mesh's comm"
            )
        return first

    def _always(self, *cases: tuple[Array, Array]) -> bool:
        """Tell whether draws give these responses time after time, on every rank."""
        for theta, expected in cases * REPEATS:
            now = self._evaluate(theta)
            if now is None or self._comm.allreduce(not self._same(expected, now)):
                return False
        return True

    def _theta(self, start: int, stop: int) -> Array:
        return self._draws(self._first + start, self._first + stop)

    def _evaluate(self, theta: Array) -> Array | None:
        """Return this rank's responses, or ``None`` everywhere if any rank fails."""
        try:
            with collectively(self._comm):
                begin = time.perf_counter()
                responses = self._model.in_batches(theta)
                self._seconds = time.perf_counter() - begin
                return responses
        except Exception:  # the user's code may raise anything, and these draws are not the run's
            return None

    def _same(self, a: Array, b: Array) -> bool:
        return same_responses(a, b, self._strict, TOLERANCE if self._strict else OTHER_PARTITION)
