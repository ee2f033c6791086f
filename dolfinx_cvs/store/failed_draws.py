"""A store's failed draws, which stand only for the model and policy that met them."""

import dataclasses
import itertools
from collections.abc import Collection, Iterator

import numpy as np

from dolfinx_cvs._typing import Array, Group
from dolfinx_cvs.statistics.tally import Batch, Summary
from dolfinx_cvs.store.directory import Store
from dolfinx_cvs.store.identity import SEARCHED, TIED_DRAWS


def to_try_again(store: Store, models: Collection[int]) -> dict[Group, Array]:
    """Return failed draws on which some models would show that they have been mended.

    They are those nearest to the origin, which count most, and as many of all distances.
    """
    failed: dict[Group, list[int]] = {}
    for piece in store.pieces():
        if (rows := _failed_rows(piece)).size and not set(piece.group).isdisjoint(models):
            failed.setdefault(piece.group, []).extend((piece.start + rows).tolist())
    chosen, manifest = {}, store.manifest
    for group, numbers in failed.items():
        draws = store.design().draws(manifest["seed"], group, manifest["models"]["0"]["dimension"])
        theta = np.vstack([draws(i, i + 1) for i in sorted(numbers)[:SEARCHED]])
        nearest, others = np.split(theta[np.argsort(np.linalg.norm(theta, axis=1))], [TIED_DRAWS])
        spread = np.linspace(0, len(others) - 1, min(TIED_DRAWS, len(others))).astype(int)
        chosen[group] = np.vstack([nearest, others[spread]])
    return chosen


def forget(store: Store) -> None:
    """Take the failed draws out of the sample files, which leaves them to be solved again."""
    for file in store.sample_files():
        if any(_failed_rows(piece).size for piece in store.pieces([file])):
            store.rewrite(file, (part for piece in store.pieces([file]) for part in _solved(piece)))


def _failed_rows(piece: Batch | Summary) -> Array:
    return np.flatnonzero(np.isnan(piece.values[:, 0, 0]) if isinstance(piece, Batch) else [])


def _solved(piece: Batch | Summary) -> Iterator[Batch | Summary]:
    """Yield the stretches between a record's failed draws."""
    if isinstance(piece, Summary):
        yield piece
        return
    size, retried = len(piece.values), piece.retried
    for before, stop in itertools.pairwise([-1, *_failed_rows(piece).tolist(), size]):
        if (start := before + 1) < stop:
            yield dataclasses.replace(
                piece,
                start=piece.start + start,
                values=piece.values[start:stop],
                seconds=piece.seconds * (stop - start) / size,
                retried=retried,
                weights=None if piece.weights is None else piece.weights[start:stop],
            )
            retried = 0
