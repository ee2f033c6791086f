"""Whether the models of a run are those that a store was made with."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.inputs.draws import SAMPLERS
from dolfinx_cvs.sampling.failures import Batch
from dolfinx_cvs.sampling.model import Model
from dolfinx_cvs.sampling.store import Store, StoreError

# Loose enough for an iterative solver on another number of ranks.
TOLERANCE = 1e-6
SEARCHED = 1000
CHECK_SECONDS = 0.01


def describe(model: Model) -> dict[str, Any]:
    """Return a model's entry in the manifest. This may cost a collective solve."""
    entry = {"name": model.name, "cost": model.cost, "dimension": model.dimension}
    return (
        entry
        | {"known": None if model.known is None else model.known.tolist()}
        | (model.fingerprint())
    )


def register(store: Store, index: int, entry: Mapping[str, Any]) -> tuple[Array, Array] | None:
    """Enter a model in the manifest, or compare it with the one that is there.

    Returns:
        Saved draws and their responses if only the model's code differs. That may be harmless,
        so the caller evaluates them and hands the outcome to :func:`confirm`.
    """
    stored = store.manifest["models"].get(str(index))
    if stored is not None:
        for key in sorted((set(stored) | set(entry)) - {"name", "cost", "known", "code"}):
            if not _close(stored.get(key), entry.get(key)):
                raise _refusal(store, entry, f"it differs in its {key}")
        code = entry.get("code", {})
        if all(code.get(name) == digest for name, digest in stored.get("code", {}).items()):
            entry = {**entry, "code": stored["code"]} if "code" in stored else entry
        elif saved := _saved_responses(store, index, entry["dimension"]):
            return saved
    _enter(store, index, entry)
    return None


def confirm(store: Store, index: int, entry: Mapping[str, Any], saved: Array, now: Array) -> None:
    """Accept changed code if it gives the saved responses."""
    if not _close(saved, now.reshape(len(now), -1)):
        raise _refusal(store, entry, "it gives another response to a saved draw")
    _enter(store, index, entry)


def forget_volatile(store: Store, index: int, code: Mapping[str, str]) -> None:
    """Stop watching variables that the model changes itself, such as a count of its calls."""
    entry = store.manifest["models"][str(index)]
    steady = {name: digest for name, digest in entry["code"].items() if code.get(name) == digest}
    _enter(store, index, {**entry, "code": steady})


def _enter(store: Store, index: int, entry: Mapping[str, Any]) -> None:
    store.update(models=store.manifest["models"] | {str(index): dict(entry)})


def _saved_responses(store: Store, index: int, dimension: int) -> tuple[Array, Array] | None:
    """Return saved draws to check a model on: the two extremes, and more if they are quick."""
    manifest, theta, responses, seconds = store.manifest, [], [], 0.0
    for piece in store.pieces():
        if isinstance(piece, Batch) and index in piece.group:
            column, values = piece.group.index(index), piece.values[:SEARCHED]
            draws = SAMPLERS[manifest["sampler"]](manifest["seed"], piece.group, dimension)
            kept = np.isfinite(values[:, 0, column])
            theta += list(draws(piece.start, piece.start + len(values))[kept])
            responses += list(values[kept, :, column])
            seconds += piece.seconds[column] * len(values) / len(piece.values)
            if len(theta) >= SEARCHED:
                break
    if not theta:
        return None
    totals = np.sum(responses, axis=1)
    quick = int(min(1.0, CHECK_SECONDS / (seconds or 1e-9)) * len(theta))
    rows = np.unique([totals.argmin(), totals.argmax(), *range(quick)])
    return np.array(theta)[rows], np.array(responses)[rows]


def _close(a: Any, b: Any) -> bool:
    if a is None or b is None or np.shape(a) != np.shape(b):
        return False
    return bool(np.allclose(a, b, rtol=TOLERANCE, atol=0.0))


def _refusal(store: Store, entry: Mapping[str, Any], cause: str) -> StoreError:
    return StoreError(
        f"the store {store.path} was made for another model than {entry['name']}: {cause}. "
        "Use another directory"
    )
