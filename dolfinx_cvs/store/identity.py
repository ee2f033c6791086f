"""Whether the models of a run are those that a store was made with."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from dolfinx_cvs._typing import Array, Group
from dolfinx_cvs.models.comparison import close, has_ties, is_noise, same_responses
from dolfinx_cvs.models.fingerprint import Fingerprint
from dolfinx_cvs.models.model import Model, Review
from dolfinx_cvs.statistics.tally import Batch, Summary
from dolfinx_cvs.store.directory import Store, StoreError

SEARCHED = 1000  # saved draws among which to look for the extremes, which reach a 0.1% tail
CHECK_SECONDS = 0.01  # of further draws to check, which nobody will notice
TIED_DRAWS = 16  # from each end of a count: they show a change in a fifth of the draws 97% of times


@dataclass(frozen=True)
class Recheck:
    """Saved draws on which a model must show that it is the store's.

    Attributes:
        theta: The draws.
        saved: Their responses, shape ``(draws, outputs)``.
        changed: Whether the model's code or data is known to differ, which may be harmless.
        is_count: Whether the responses repeat their values, so that they can hide a change.
        files: The unsealed sample files that some of the draws are from.
    """

    theta: Array
    saved: Array
    changed: bool
    is_count: bool
    files: list[str]

    def warnings(self, model: Model) -> list[str]:
        """Say what stays in doubt about a model that has passed."""
        doubt = (
            f"the code or data of {model.name} has changed since the store was made. It gives the "
            f"saved responses to {len(self.theta)} draws, but they take few values and can hide a "
            "change. If the model is meant to differ, use another directory"
        )
        return [doubt] * (self.changed and self.is_count)

    def is_same_model(self, evaluate: Callable[[Array], Array]) -> bool:
        """Tell whether a model gives the saved responses, or is too noisy to give any twice."""
        now = evaluate(self.theta)
        if same_responses(self.saved, now, strict=self.changed):
            return True
        return not self.changed and is_noise(self.saved, now, evaluate(self.theta[::-1])[::-1])


def find_recheck(
    store: Store, index: int, model: Model, fingerprint: Fingerprint
) -> Recheck | None:
    """Compare a model with the store's, and return what only an evaluation can decide.

    Raises:
        StoreError: If the model is plainly another.
    """
    if (stored := store.manifest["models"].get(str(index))) is None:
        return None
    if stored["dimension"] != model.dimension:
        raise _refusal(
            store,
            model,
            f"it differs in its dimension, {model.dimension} for {stored['dimension']}",
            " (If it was made by release 0.1.0 with variance_fraction=1, which then truncated the "
            "field, give the field its former number of terms= to resume it.)"
            * ("response" in stored),
        )
    if not close(stored.get("inputs"), fingerprint.inputs):
        raise _refusal(store, model, "it differs in its inputs")
    changed = has_changed(store, index, fingerprint)
    if changed is False and not store.unsealed_files():
        return None
    return _recheck(store, index, model.dimension, changed)


def has_changed(store: Store, index: int, fingerprint: Fingerprint) -> bool | None:
    """Tell whether a model's code or data is not the store's; ``None`` if that cannot be seen."""
    if (stored := store.manifest["models"].get(str(index))) is None:
        return False
    before, now = stored.get("code", {}), fingerprint.code
    if any(now[name] != before[name] for name in now.keys() & before.keys()):
        return True
    unwatched = (now.keys() ^ before.keys()) - fingerprint.logs
    unwatched |= fingerprint.partly_seen & before.keys()
    return None if unwatched or fingerprint.hidden_state or fingerprint.outside_state else False


def confirm(
    store: Store, model: Model, recheck: Recheck, evaluate: Callable[[Array], Array]
) -> None:
    """Evaluate the saved draws again, and refuse the model unless it gives their responses."""
    try:
        same = recheck.is_same_model(evaluate)
    except Exception as error:  # the user's code may raise anything
        cause = f"it fails on a saved draw ({type(error).__name__}: {error})"
        raise _refusal(store, model, cause) from error
    if not same:
        hint = f" (Or one of these files is from another store: {', '.join(recheck.files)}.)"
        cause = "it gives another response to a saved draw"
        raise _refusal(store, model, cause, hint if recheck.files else "")


def enter(store: Store, index: int, model: Model, fingerprint: Fingerprint, review: Review) -> None:
    """Write a model's entry in the manifest."""
    code, before = fingerprint.code, store.manifest["models"].get(str(index), {}).get("code", {})
    if before and before.items() <= code.items():  # what was found volatile stays unwatched
        code = before
    entry = {
        "name": model.name,
        "cost": None if model.cost is None else float(model.cost),
        "dimension": int(model.dimension),
        "known": None if model.known is None else model.known.tolist(),
        "inputs": fingerprint.inputs,
        "code": code,
        "review": asdict(review),
    }
    _replace(store, index, entry)


def forget_volatile(store: Store, index: int, fingerprint: Fingerprint) -> None:
    """Stop watching variables that the model changes itself, such as a count of its calls."""
    entry = store.manifest["models"][str(index)]
    steady = dict(sorted(entry["code"].items() & fingerprint.code.items()))
    _replace(store, index, {**entry, "code": steady})


def _refusal(store: Store, model: Model, cause: str, hint: str = "") -> StoreError:
    return StoreError(
        f"the store {store.path} was made for another model than {model.name}: {cause}. "
        f"Use another directory.{hint}"
    )


def _replace(store: Store, index: int, entry: dict[str, Any]) -> None:
    store.update(models=store.manifest["models"] | {str(index): entry})


def _recheck(store: Store, index: int, dimension: int, changed: bool | None) -> Recheck | None:
    """Return saved draws to check a model on: the two extremes, and more if they are quick.

    One draw of each unsealed file is among them. If the model is known to be the same, only the
    files are in doubt.
    """
    manifest, theta, responses, seconds = store.manifest, [], [], 0.0
    design = functools.cache(store.design)  # there may be none yet
    for piece in store.pieces():
        if isinstance(piece, Batch) and index in piece.group:
            column, values = piece.group.index(index), piece.values[:SEARCHED]
            draws = design().draws(manifest["seed"], piece.group, dimension)
            kept = np.isfinite(values[:, 0, column])
            theta += list(draws(piece.start, piece.start + len(values))[kept])
            responses += list(values[kept, :, column])
            seconds += piece.seconds[column] * len(values) / len(piece.values)
            if len(theta) >= SEARCHED:
                break
    if not theta:
        return None
    # Each output in units of its own range, and unequally weighted, so that none cancels another.
    ranges = np.ptp(responses, axis=0)
    totals = responses @ (np.linspace(1, 2, len(ranges)) / np.where(ranges > 0, ranges, np.inf))
    quick = int(min(1.0, CHECK_SECONDS / (seconds or 1e-9)) * len(theta))
    tied = has_ties(np.array(responses))
    is_count = bool(tied.all() or (tied & (ranges > 0)).any())
    order, ends = np.argsort(totals, kind="stable"), TIED_DRAWS if is_count else 1
    if changed is False:
        if is_count:  # one draw of a file would tell little
            return None
        quick = 0
    rows, files = np.unique([*order[:ends], *order[-ends:], *range(quick)]).tolist(), []
    for file in store.unsealed_files()[: 2 * TIED_DRAWS]:
        if last := _last_solved(store.pieces([file]), index):
            group, number, response = last
            rows.append(len(theta))
            theta.append(design().draws(manifest["seed"], group, dimension)(number, number + 1)[0])
            responses.append(response)
            files.append(file.name)
    return Recheck(np.array(theta)[rows], np.array(responses)[rows], bool(changed), is_count, files)


def _last_solved(pieces: Iterable[Batch | Summary], index: int) -> tuple[Group, int, Array] | None:
    """Return the group, the number and the response of a model's last draw among some records."""
    last = None
    for piece in pieces:
        if isinstance(piece, Batch) and index in piece.group:
            values = piece.values[..., piece.group.index(index)]
            for row in np.flatnonzero(np.isfinite(values[:, 0]))[-1:].tolist():
                last = piece.group, piece.start + row, values[row]
    return last
