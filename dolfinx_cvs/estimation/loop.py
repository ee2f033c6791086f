"""The one sampling loop. A planner says what to sample next, and what the samples add up to."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from dolfinx_cvs._typing import Array, Group
from dolfinx_cvs.estimation import truncation
from dolfinx_cvs.models.model import Review
from dolfinx_cvs.models.responses import Layout
from dolfinx_cvs.results import history
from dolfinx_cvs.results.builder import Circumstances, Combined, build_result, for_this_rank
from dolfinx_cvs.results.result import Result
from dolfinx_cvs.runtime.parallel import collectively, on_root
from dolfinx_cvs.sampling.failures import SampleError
from dolfinx_cvs.sampling.sampler import Sampler
from dolfinx_cvs.sampling.session import Session


@dataclass(frozen=True)
class Decision:
    """What to do next.

    Attributes:
        sizes: The sizes of the next round; empty to stop.
        expected: The solves that the whole run is thought to need.
        failure: Why the run stops short of its goal, if it does.
    """

    sizes: dict[Group, int] = field(default_factory=dict)
    expected: float = 0.0
    failure: str | None = None


class Planner(ABC):
    """Steers a run. It keeps what must outlast a restart in the session's state.

    Attributes:
        session: The open run.
        sampler: Its samples, those in the store included.
        success: Why a run that met its goal ended.
        budget: The most that the run may cost, in solves.
    """

    session: Session
    sampler: Sampler
    success: str
    budget = np.inf

    @property
    def target(self) -> int:
        """The number of the high-fidelity model."""
        return 0

    @abstractmethod
    def first(self) -> Decision:
        """Return the first round. All ranks call this."""

    @abstractmethod
    def next(self) -> Decision:
        """Return the round after the last, or why there is none. Only rank 0 calls this."""

    def follow(self, decision: Decision) -> Decision:
        """Get ready for a round, and return it as it can be carried out. Collective."""
        return decision

    def refine(self) -> None:  # noqa: B027
        """Do the work that all ranks share after a round. Collective."""

    def after_round(self) -> None:  # noqa: B027
        """Measure what the history and the next decision need. Only rank 0 calls this."""

    def is_complete(self) -> bool:
        """Tell whether a run that was interrupted had nothing left to do."""
        return False

    @abstractmethod
    def combine(self) -> Combined:
        """Return the estimate from the samples so far."""

    @abstractmethod
    def costs(self) -> Array:
        """Return each model's cost in high-fidelity solves."""

    @abstractmethod
    def setup_solves(self) -> float:
        """Return the cost of the set-up in high-fidelity solves."""

    def progress_costs(self) -> Array:
        """Return what a draw of each model counts for in the progress report."""
        return self.costs()

    def spent(self) -> float:
        """Return the cost so far in high-fidelity solves."""
        return float(self.sampler.totals()[0] @ self.costs()) + self.setup_solves()

    def notes(self) -> list[str]:
        """Return what the result should say about the course of the run."""
        return []


def run(planner: Planner) -> Result:
    """Sample in rounds until the planner stops or the run is interrupted. Collective."""
    session, sampler = planner.session, planner.sampler

    def decide() -> Decision:
        planner.after_round()
        session.state.history = _history(planner)
        return planner.next()

    decision, precision = planner.first(), ""
    while decision.sizes:
        session.progress.expect(decision.expected, precision)
        try:
            session.sample(sampler, decision.sizes, planner.progress_costs(), planner.target)
        except SampleError as error:
            error.result = _result_so_far(planner)
            raise
        if sampler.interruption and not planner.is_complete():
            return _deliver(planner, sampler.interruption, cut_short=True)
        planner.refine()
        # Ranks that round differently must still agree, so the state is rank 0's too.
        decision, session.state = on_root(session.comm, lambda: (decide(), session.state))
        decision = planner.follow(decision)
        precision = history.precision_text(session.state.history[-1])
    return _deliver(planner, decision.failure)


def _history(planner: Planner) -> list[dict[str, float]]:
    moments, sizes = planner.combine().moments, planner.sampler.sizes
    return history.with_round(planner.session.state.history, moments, planner.spent(), sizes)


def _result_so_far(planner: Planner) -> Result | None:
    try:
        return _deliver(planner, "a model failed on a draw", cut_short=True)
    except ValueError:  # a control's known moments do not fit, which is not the error to report
        return None


def _deliver(planner: Planner, failure: str | None, cut_short: bool = False) -> Result:
    """Make the result on rank 0, share it and save it."""
    session, sampler = planner.session, planner.sampler
    model = session.models[planner.target]
    with collectively(session.comm):
        review = model.review()
    solves = sampler.totals()[0][planner.target]
    pairs = (
        None if cut_short else truncation.measure(session, planner.target, solves, planner.budget)
    )

    def build() -> Result:
        combined = planner.combine()
        reason = failure or ("too many draws failed" if combined.ensemble is None else None)
        circumstances = Circumstances(
            names=[
                f"level {i}" if combined.levels else m.name for i, m in enumerate(session.models)
            ],
            layout=sampler.layout or Layout(),
            reason=reason or planner.success,
            converged=not reason,
            interrupted=cut_short and failure == sampler.interruption,
            seed=session.seed,
            costs=planner.costs(),
            other_solves=planner.setup_solves() + (pairs.solves if pairs else 0),
            history=_history(planner) if cut_short else session.state.history,
            timings={
                "wall": session.elapsed,
                "setup": session.setup_seconds,
                "sampling": float(sampler.totals()[1].sum()),
            },
            may_jump=model.may_jump,
            notes=planner.notes(),
            reviews=[
                Review(warnings=session.warnings + sampler.remote_failures()),
                review,
                pairs.review(combined.moments) if pairs else Review(),
            ],
        )
        return build_result(sampler.tallies, combined, circumstances)

    result = on_root(session.comm, build)
    session.save_result(result.to_dict)
    return for_this_rank(result, session.comm.rank == 0, session.models[0].field_nodes())


def unfinished_sizes(session: Session, sampler: Sampler, goal: str) -> dict[Group, int]:
    """Return the sizes with which a resumed run goes on, and note its goal.

    A round that served the same goal is finished, so that the run takes the course it would have
    taken. Of any other, only the gaps between the saved draws are filled.
    """
    state = session.state
    sizes = {group: done.end for group, done in sampler.done.items() if done.end}
    if state.goal == goal:
        sizes |= {g: max(n, sizes.get(g, 0)) for g, n in state.round.items() if g in sampler.done}
    state.goal = goal
    return sizes
