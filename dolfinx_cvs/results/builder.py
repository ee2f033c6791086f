"""From tallies and moments to the entries of a result."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numpy as np

from dolfinx_cvs._typing import Array, Group
from dolfinx_cvs.estimation import truncation
from dolfinx_cvs.estimation.method import Method
from dolfinx_cvs.models.model import Review
from dolfinx_cvs.results import diagnosis
from dolfinx_cvs.results.result import MOMENT_NAMES, ModelReport, Result
from dolfinx_cvs.runtime.parallel import collectively, on_root
from dolfinx_cvs.sampling.failures import SampleError
from dolfinx_cvs.sampling.session import Session
from dolfinx_cvs.statistics.ensemble import Ensemble
from dolfinx_cvs.statistics.estimator import Moments
from dolfinx_cvs.statistics.tally import Tally

R = TypeVar("R", bound=Result)

FAILED_DRAW = "a model failed on a draw"


def summarise(
    ensemble: Ensemble | None,
    moments: Moments,
    tallies: Mapping[Group, Tally],
    names: list[str],
    costs: Array | None,
    few: int = diagnosis.FEW_SAMPLES,
    may_jump: bool = True,
) -> dict[str, Any]:
    """Return the entries that follow from the samples.

    Args:
        ensemble: The samples used, if there were enough.
        moments: The estimate.
        tallies: All that was sampled.
        names: The models' names.
        costs: Their costs in solves, if known.
        few: The number of high-fidelity samples below which to warn.
        may_jump: Whether an output that has been constant may yet move.
    """
    counts = [sum(t.size for g, t in tallies.items() if i in g) for i in range(len(names))]
    draws = sum(tally.draws for tally in tallies.values())
    skipped = draws - sum(tally.size for tally in tallies.values())
    retried = sum(tally.retried for tally in tallies.values())
    warnings = ["there are too few samples for an estimate, so all values are NaN"]
    if ensemble:
        warnings = diagnosis.warnings_about(ensemble, moments, names, few, may_jump)
    models = [
        ModelReport(
            name,
            counts[i],
            None if costs is None else float(costs[i]),
            diagnosis.correlation(ensemble, i) if ensemble else None,
            bool(ensemble and i in ensemble.known),
        )
        for i, name in enumerate(names)
    ]
    solves = float(counts[0])
    if costs is not None:
        solves = float(sum(t.draws * costs[list(group)].sum() for group, t in tallies.items()))
    return {
        "_moments": moments,
        "_paired": diagnosis.paired(ensemble, names) if ensemble else {},
        "warnings": warnings + diagnosis.failure_warnings(skipped, retried, draws),
        "notes": diagnosis.notes_about(moments) if ensemble else [],
        "models": models,
        "groups": {group: tally.size for group, tally in tallies.items()},
        "failures": {"skipped": skipped, "retried": retried},
        "equivalent_solves": solves,
    }


def best_estimate(
    method: Method, tallies: Mapping[Group, Tally], known: Mapping[int, Array], outputs: int
) -> tuple[Ensemble | None, Moments]:
    """Combine whatever has been sampled, which in a run that was cut short may be too little."""
    samples = {group: tally.sample() for group, tally in tallies.items() if tally.size}
    ensemble = method.ensemble(samples, known)
    if ensemble is None:
        return None, no_moments(outputs, method.order)
    return ensemble, method.combine(ensemble)


def no_moments(outputs: int, order: int) -> Moments:
    """Return the moments of a run that ended before it had enough samples."""
    unknown = np.full((outputs, order, order), np.nan)
    return Moments(unknown[:, 0], unknown, unknown[:, 0, 0], unknown[:, 0, 0], unknown[:, 0])


def history_entry(moments: Moments, solves: float, sizes: Mapping[Group, int]) -> dict[str, float]:
    """Return the cost so far, and each moment's largest error relative to its largest value."""
    largest = (moments.magnitudes * moments.units).max(axis=0)
    errors = (moments.errors * moments.units).max(axis=0)
    relative = np.minimum(errors, 1e6 * largest) / np.where(largest > 0, largest, 1.0)
    effort = {"equivalent_solves": float(solves), "draws": sum(sizes.values())}
    return effort | dict(zip(MOMENT_NAMES, relative.tolist()))


def record(history: list[dict[str, float]], entry: dict[str, float]) -> None:
    """Add an entry, in place of the last if a resumed run has drawn nothing since."""
    if history and history[-1]["draws"] == entry["draws"]:
        history.pop()
    history.append(entry)


def precision_text(entry: Mapping[str, float]) -> str:
    """Return a history entry as the progress report shows it."""
    errors = (f"{n.split('_')[0]} {100 * entry[n]:.2g}%" for n in MOMENT_NAMES if n in entry)
    return "error of " + ", ".join(errors)


def add_review(entries: dict[str, Any], review: Review) -> None:
    """Add what the high-fidelity model says about itself to a result's entries."""
    for name, items in vars(review).items():
        entries[name] = entries.get(name, []) + items


def deliver(
    session: Session,
    kind: type[R],
    finish: Callable[[], dict[str, Any]],
    failure: str | None,
    success: str,
    budget: float = np.inf,
) -> R:
    """Make a run's result on rank 0, share it and save it.

    Args:
        session: The run.
        kind: The class of the result.
        finish: Gives the entries that follow from the samples.
        failure: Why the run fell short, if it did.
        success: Otherwise, why it ended.
        budget: The most that the run may spend, in solves.
    """
    sampler, model = session.sampler, session.sampler.models[session.sampler.finest]
    with collectively(session.comm):
        review = model.review()
    cut_short = bool(failure) and failure in (sampler.interruption, FAILED_DRAW)
    pairs = None if cut_short else truncation.measure(session, model, budget)

    def conclude() -> dict[str, Any]:
        entries = finish()
        entries["warnings"] += session.warnings
        add_review(entries, review)
        if pairs is not None:
            pairs.report(entries)
        if failure:
            entries["warnings"].insert(0, f"not converged: {failure}")
        sampling = float(sampler.totals()[1].sum())
        return entries | {
            "_shape": sampler.shape or (),
            "converged": not failure,
            "reason": failure or success,
            "interrupted": bool(failure and failure == sampler.interruption),
            "seed": sampler.seed,
            "history": session.state["history"],
            "timings": {
                "wall": session.elapsed,
                "setup": session.setup_seconds,
                "sampling": sampling,
            },
        }

    own = {"_to_function": sampler.models[0].to_function, "_prints": session.comm.rank == 0}
    result = kind(**(on_root(session.comm, conclude) | own))
    session.save_result(result.to_dict)
    return result


@contextmanager
def keeping_finished_draws(result: Callable[[str], Result]) -> Iterator[None]:
    """Attach the estimate so far to the error of a failed draw."""
    try:
        yield
    except SampleError as error:
        with suppress(ValueError):
            error.result = result(FAILED_DRAW)
        raise
