"""The run directory: a manifest, append-only sample files and kept set-up.

Rank 0 holds the lock and the manifest. Every worker appends to a file of its own, so no two
processes ever write to the same file. ``docs/store.md`` gives the format.
"""

from __future__ import annotations

import dataclasses
import fcntl
import io
import itertools
import json
import logging
import os
import time
import uuid
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_cvs._typing import Array, Group
from dolfinx_cvs.inputs.arguments import shown
from dolfinx_cvs.inputs.designs import AnyDesign, stored_design
from dolfinx_cvs.inputs.listed import ListedDesign
from dolfinx_cvs.models.responses import Layout
from dolfinx_cvs.statistics.tally import Batch, Summary, Tally
from dolfinx_cvs.store import records
from dolfinx_cvs.store.ranges import Ranges

log = logging.getLogger(__name__)

FORMAT = "dolfinx_cvs store"
# A store has the lowest version that can hold it. The second adds weighted draws, and the third
# draws that are listed round by round.
PLAIN_VERSION, WEIGHTED_VERSION, VERSION = 1, 2, 3
ROUND_FILE, STAGE_FILE = "round_{}", "stage_{}"
SYNC_SECONDS = 10.0  # the most work that a power cut loses; syncing each batch would slow the run


class StoreError(RuntimeError):
    """A store cannot be used, or cannot be written.

    Examples:
        >>> try:
        ...     cvs.load_samples("no such directory")
        ... except cvs.StoreError as error:
        ...     print("not a readable store" in str(error))
        True
    """


def saved_rounds(load: Callable[[str], Any]) -> list[dict[str, Array]]:
    """Return the arrays of every round of listed draws, given a way to load arrays by name."""
    return list(itertools.takewhile(bool, (load(ROUND_FILE.format(i)) for i in itertools.count())))


class Store:
    """A run directory. Creating the object touches nothing on disk.

    Attributes:
        path: The directory.
        manifest: The content of ``run.json``, once it has been read or begun.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"store must be the path of a directory, not {shown(path)}")
        self.path = Path(path)
        self.manifest: dict[str, Any] = {}
        self._lock: int | None = None
        self._log: int | None = None
        self._synced = time.monotonic()

    def read_manifest(self) -> None:
        """Read ``run.json`` and check its format."""
        file = self.path / "run.json"
        try:
            self.manifest = json.loads(file.read_text())
        except (OSError, ValueError) as error:
            raise StoreError(f"{self.path} is not a readable store: {file}: {error}") from error
        if not isinstance(self.manifest, dict) or self.manifest.get("format") != FORMAT:
            raise StoreError(f"{file} does not belong to a {FORMAT}")
        if self.manifest.get("version") not in (PLAIN_VERSION, WEIGHTED_VERSION, VERSION):
            raise StoreError(
                f"the store {self.path} has format version {self.manifest.get('version')}, "
                f"and this release reads up to version {VERSION}: upgrade dolfinx_cvs"
            )

    def open(self, settings: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
        """Lock the store, and begin it or check that it is this run's. Return its manifest.

        Args:
            settings: What it must have been made with; ``None`` accepts anything.
            defaults: What a new store takes in the place of ``None``.
        """
        with self._writing():
            self.path.mkdir(parents=True, exist_ok=True)
            found = {file.name for file in self.path.iterdir() if not file.name.startswith(".")}
            if "run.json" not in found and found - {"lock"}:
                raise StoreError(f"{self.path} holds other files and is not a store")
            self._acquire_lock()
        if not (self.path / "run.json").exists():
            self.manifest = {"format": FORMAT, "version": PLAIN_VERSION, "models": {}, "plan": []}
            self.update(**{k: defaults[k] if v is None else v for k, v in settings.items()})
        self.read_manifest()
        for key, value in settings.items():
            if value is not None and self.manifest.get(key) != value:
                raise StoreError(
                    f"the store {self.path} was made with {key}={self.manifest.get(key)!r}, "
                    f"not {value!r}: use that, or another directory"
                )
        return self.manifest

    def close(self) -> None:
        """Write everything through to disk and release the lock."""
        samples, lock, self._log, self._lock = self._log, self._lock, None, None
        try:
            if samples is not None:
                with self._writing(), open(samples, "wb"):
                    os.fsync(samples)
        finally:
            if lock is not None:
                os.close(lock)

    def update(self, **entries: Any) -> None:
        """Change entries of the manifest."""
        if any(self.manifest.get(key) != value for key, value in entries.items()):
            self.manifest |= entries
            self.replace("run.json", json.dumps(self.manifest, indent=1).encode())

    @property
    def plan(self) -> dict[Group, int]:
        """The largest size that has been asked of each group."""
        return {tuple(entry["group"]): entry["size"] for entry in self.manifest["plan"]}

    @property
    def layout(self) -> Layout | None:
        """The layout of a response, once one has been saved."""
        if "shape" not in self.manifest:
            return None
        named = {name: tuple(shape) for name, shape in self.manifest.get("outputs", [])}
        return Layout(tuple(self.manifest["shape"]), named)

    def set_layout(self, layout: Layout) -> None:
        """Note the layout of a response."""
        named = [[name, list(shape)] for name, shape in layout.named.items()]
        self.update(shape=list(layout.shape), outputs=named)

    def set_design(self, design: Mapping[str, Any]) -> None:
        """Note how weighted draws are made, before any is saved."""
        self.update(version=WEIGHTED_VERSION, design=design)

    def set_question(self, question: Mapping[str, Any]) -> None:
        """Note what listed draws are placed for, before any is saved."""
        self.update(version=VERSION, question=question)

    def design(self) -> AnyDesign:
        """Return the design of the saved draws."""
        if "question" not in self.manifest:
            return stored_design(self.manifest)
        design = ListedDesign(self.manifest["models"]["0"]["dimension"])
        for arrays in saved_rounds(self.load_arrays):
            design.extend(arrays["theta"], arrays["stakes"])
        return design

    def extend_plan(self, sizes: Mapping[Group, int], **entries: Any) -> None:
        """Note sizes before they are sampled, so that a later run can finish them."""
        with self._writing():  # it would no longer be the result of all the samples
            (self.path / "result.json").unlink(missing_ok=True)
        plan = self.plan
        plan |= {group: max(size, plan.get(group, 0)) for group, size in sizes.items()}
        self.update(plan=[{"group": list(g), "size": n} for g, n in plan.items()], **entries)

    def replace(self, name: str, content: bytes) -> None:
        """Write a file whole or not at all."""
        temporary = self.path / f".{name}.partial"
        with self._writing():
            with temporary.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(self.path / name)

    def save_arrays(self, name: str, arrays: Mapping[str, Any]) -> None:
        """Keep costly set-up."""
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        self.replace(f"{name}.npz", buffer.getvalue())

    def load_arrays(self, name: str) -> dict[str, Array] | None:
        """Return what :meth:`save_arrays` kept, if anything."""
        file = self.path / f"{name}.npz"
        if not file.exists():
            return None
        try:
            with np.load(file, allow_pickle=False) as arrays:
                return dict(arrays)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise StoreError(f"{file} is damaged: {error}") from error

    def append(self, piece: Batch | Summary) -> None:
        """Save finished draws. A write that is cut short spoils only its own record."""
        with self._writing():
            if self._log is None:
                (self.path / "samples").mkdir(exist_ok=True)
                name = f"{time.time_ns():x}-{uuid.uuid4().hex[:8]}.bin"
                self._log = os.open(self.path / "samples" / name, os.O_WRONLY | os.O_CREAT, 0o666)
            unwritten = memoryview(records.encode(piece))
            while unwritten:
                unwritten = unwritten[os.write(self._log, unwritten) :]
            if time.monotonic() - self._synced > SYNC_SECONDS:
                os.fsync(self._log)
                self._synced = time.monotonic()

    def pieces(self) -> Iterator[Batch | Summary]:
        """Yield every intact record, including any that repeat another."""
        for file in sorted(self.path.glob("samples/*.bin")):
            yield from records.read(file)

    def load(
        self, limits: Mapping[Group, int], order: int, folds: int
    ) -> tuple[dict[Group, Tally], dict[Group, Ranges]]:
        """Return the saved draws below ``limits``, and which draws they are."""
        tallies = {group: Tally(order, folds) for group in limits}
        done = {group: Ranges() for group in limits}
        for piece in self.pieces():
            limit = limits.get(piece.group, 0)
            if isinstance(piece, Batch):
                values = piece.values[: max(limit - piece.start, 0)]
                seconds = piece.seconds * len(values) / len(piece.values)
                weights = None if piece.weights is None else piece.weights[: len(values)]
                piece = dataclasses.replace(piece, values=values, seconds=seconds, weights=weights)
                stop = piece.start + len(piece.values)
            else:  # sums of another kind are of no use, and were cheap
                stop = piece.stop
                limit *= (piece.sums.order, len(piece.sums.count)) == (order, folds)
            if piece.start < stop <= limit and done[piece.group].add(piece.start, stop):
                tallies[piece.group].add(piece)
        return tallies, done

    def _acquire_lock(self) -> None:
        # The system releases the lock of a killed job, so there is never a stale one to remove.
        self._lock = os.open(self.path / "lock", os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):  # the second where it is a POSIX lock
            raise StoreError(f"the store {self.path} is in use by another job") from None
        except OSError as error:  # file systems without locks each have a number of their own
            log.warning(
                "the store %s cannot be locked (%s): do not start a second job on it",
                self.path,
                error,
            )

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StoreError(
                f"cannot write to the store {self.path}: {error}. What it already holds is intact"
            ) from error
