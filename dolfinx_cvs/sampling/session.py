"""Opening and closing a run: its seed, store, signal handlers, threads and progress."""

from __future__ import annotations

import json
import os
import secrets
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from dolfinx_cvs._typing import Array, Comm, Group
from dolfinx_cvs.inputs.arguments import check_choice, shown
from dolfinx_cvs.inputs.draws import RandomDraws
from dolfinx_cvs.models.agreement import check_ranks_agree
from dolfinx_cvs.models.model import Model
from dolfinx_cvs.runtime.clock import working_time
from dolfinx_cvs.runtime.interrupts import Interrupts, SolveAbandoned
from dolfinx_cvs.runtime.parallel import (
    SerialComm,
    check_same,
    check_team,
    collectively,
    on_root,
    private_comm,
    same_ranks,
)
from dolfinx_cvs.runtime.progress import Progress
from dolfinx_cvs.runtime.threads import one_blas_thread
from dolfinx_cvs.sampling.failures import POLICIES
from dolfinx_cvs.sampling.sampler import Sampler
from dolfinx_cvs.store import identity
from dolfinx_cvs.store.directory import Store, StoreError


@dataclass(frozen=True)
class RunOptions:
    """The arguments that all drivers share; :func:`dolfinx_cvs.estimate` describes them."""

    comm: Comm
    seed: int | None
    store: str | os.PathLike[str] | None
    max_time: float | None
    on_failure: str
    progress: bool | None

    def check(self) -> None:
        """Reject bad arguments."""
        if self.seed is not None and not (isinstance(self.seed, Integral) and int(self.seed) >= 0):
            raise ValueError(f"seed must be a whole number, zero or more, not {shown(self.seed)}")
        if self.max_time is not None and not (
            isinstance(self.max_time, Real) and self.max_time > 0
        ):
            raise ValueError(
                f"max_time must be a positive number of seconds, not {shown(self.max_time)}"
            )
        check_choice("on_failure", self.on_failure, POLICIES)
        if self.store is not None and not isinstance(self.store, str | os.PathLike):
            raise TypeError(f"store must be the path of a directory, not {shown(self.store)}")


class Session:
    """A sampler that is tied to its store. Every method is collective.

    Attributes:
        sampler: The sampler.
        comm: All ranks of the run.
        state: What the driver saved with its last plan.
        setup_seconds: The core time spent on set-up.
        warnings: What was found when the models were added.
    """

    def __init__(self, sampler: Sampler, cleanup: ExitStack) -> None:
        self._cleanup = cleanup
        self.sampler = sampler
        self.comm = sampler.comm
        self.state: dict[str, Any] = self.with_store(lambda s: s.manifest.get("state")) or {}
        self.setup_seconds = 0.0
        self.warnings: list[str] = []
        self._start = time.perf_counter()
        self._watched: list[int] = []

    @property
    def elapsed(self) -> float:
        """The wall time since the run began."""
        return time.perf_counter() - self._start

    @contextmanager
    def setting_up(self) -> Iterator[None]:
        """Count the block's time on rank 0, for which all ranks work or wait, as set-up."""
        begin = working_time()
        yield
        self.setup_seconds += self.comm.bcast(working_time() - begin) * self.comm.size

    def with_store(self, function: Callable[[Store], Any]) -> Any:
        """Apply a function to the store on rank 0; return ``None`` if there is no store."""
        store = self.sampler.store
        return None if store is None else on_root(self.comm, lambda: function(store))

    def add(self, model: Model) -> None:
        """Check a model against the others, the other ranks' and the store's, and number it.

        Until the run ends, it reports a field at the nodes of the first model.
        """
        models = self.sampler.models
        check_same(self.comm, dimension=model.dimension)
        with collectively(self.comm):
            if models and model.dimension != models[0].dimension:
                raise ValueError(
                    f"{model.name} has dimension {model.dimension}, but {models[0].name} has "
                    f"{models[0].dimension}: all models must take the same random inputs"
                )
            teams = [m.comm for m in (*models, model) if m.comm is not None and m.comm.size > 1]
            if teams:
                check_team(self.comm, teams[-1])
                if not same_ranks(teams[0], teams[-1]):
                    raise ValueError("distributed meshes must all be on the same ranks")
        self._cleanup.enter_context(model.restore_on_exit())
        with self.setting_up(), collectively(self.comm):
            model.match_output(models[0] if models else model)
            model.prepare()
        with self.setting_up():
            self.warnings += check_ranks_agree(self.comm, model)
        if self.sampler.store:
            self._register(len(models), model)
        models.append(model)

    def resume(self, limits: Mapping[Group, int] | None = None) -> None:
        """Load the saved draws below ``limits``; by default all of the models in use."""
        sampler = self.sampler
        if sampler.store is None:
            return
        plan = limits or self.with_store(lambda store: store.plan)
        plan = {group: size for group, size in plan.items() if max(group) < len(sampler.models)}
        tallies, sampler.done = self.with_store(
            lambda s: s.load(plan, sampler.order, sampler.folds)
        )
        sampler.tallies = {group: tally for group, tally in tallies.items() if tally.draws}
        shape = self.with_store(lambda store: store.manifest.get("shape"))
        sampler.shape = None if shape is None else tuple(shape)

    def unfinished(self, goal: str) -> dict[Group, int]:
        """Return the sizes with which to go on after :meth:`resume`.

        A round that served the same goal is finished, so that the run takes the course it would
        have taken. Of any other, only the gaps between the saved draws are filled.
        """
        sizes = {group: done.end for group, done in self.sampler.done.items() if done.end}
        if self.state.get("goal") == goal:
            planned = {tuple(group): size for group, size in self.state.get("round", [])}
            sizes |= {
                g: max(n, sizes.get(g, 0)) for g, n in planned.items() if g in self.sampler.done
            }
        self.state["goal"] = goal
        return sizes

    def sample(self, sizes: Mapping[Group, int], costs: Sequence[float] | Array) -> None:
        """Save the plan with the driver's state, then sample it."""
        sampler = self.sampler
        self.state["round"] = list(sizes.items())
        entries = {"state": self.state, "moments": sampler.order, "folds": sampler.folds}
        self.with_store(lambda store: store.extend_plan(sizes, **json.loads(json.dumps(entries))))
        try:
            sampler.extend(sizes, costs)
        except Exception:
            with suppress(StoreError):  # the first error is the one to report
                self.with_store(self._note_round)
            raise
        self.with_store(self._note_round)

    def save_result(self, result: Callable[[], Mapping[str, Any]]) -> None:
        """Keep the result beside the samples."""
        self.with_store(lambda store: store.replace("result.json", json.dumps(result()).encode()))

    def _note_round(self, store: Store) -> None:
        if self.sampler.shape is not None:
            store.update(shape=list(self.sampler.shape))
        while self._watched:
            index = self._watched.pop()
            identity.forget_volatile(store, index, self.sampler.models[index].fingerprint())

    def _register(self, index: int, model: Model) -> None:
        store = self.sampler.store
        assert store is not None
        with collectively(self.comm):
            fingerprint, review = model.fingerprint(), model.review()
        recheck = on_root(
            self.comm, lambda: identity.find_recheck(store, index, model, fingerprint)
        )
        if recheck is not None:
            team = SerialComm() if model.comm is None else private_comm(model.comm)

            def evaluate(theta: Array) -> Array:
                with collectively(team):
                    response = model.in_batches(theta)
                return np.asarray(team.bcast(response))  # so that all come to one verdict

            with collectively(self.comm):
                if team.allreduce(self.comm.rank == 0):
                    try:
                        same = recheck.is_same_model(evaluate)
                    except Exception as error:
                        cause = f"it fails on a saved draw ({type(error).__name__}: {error})"
                        raise identity.refusal(store, model, cause) from error
                    if not same:
                        cause = "it gives another response to a saved draw"
                        raise identity.refusal(store, model, cause)
        on_root(self.comm, lambda: identity.enter(store, index, model, fingerprint, review))
        self._watched.append(index)


@contextmanager
def open_session(
    options: RunOptions, order: int, folds: int, points: str, settings: Mapping[str, Any]
) -> Iterator[Session]:
    """Begin a run, and end it cleanly whatever happens.

    Args:
        options: Checked options.
        order: The highest moment.
        folds: The number of folds.
        points: The kind of draws.
        settings: What a store must have been made with, besides the seed and the models.
    """
    comm, seed = options.comm, None if options.seed is None else int(options.seed)
    check_same(comm, seed=seed, moments=order, folds=folds, stored=options.store is not None)
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        interrupts = stack.enter_context(Interrupts(options.max_time))
        progress = Progress(options.progress if comm.rank == 0 else False)
        stack.callback(progress.close)
        fresh = comm.bcast(secrets.randbits(48) if seed is None else seed)
        store = None
        if options.store is not None:
            store = opened = Store(comm.bcast(os.path.abspath(options.store)))
            stack.callback(_close, comm, opened)
            # NumPy does not promise the same normal draws in every release.
            generator = round(RandomDraws(0, "generator", 8)(0, 256).sum().item(), 6)
            settings = {**settings, "sampler": points, "generator": generator}
            fresh = on_root(comm, lambda: opened.open(settings, seed, fresh))
        arguments = (order, folds, points, options.on_failure, interrupts, progress, store)
        try:
            yield Session(Sampler([], comm, fresh, *arguments), stack)
        except SolveAbandoned as error:
            raise RuntimeError(f"the run ended during its set-up: {error}") from error


def _close(comm: Comm, store: Store) -> None:
    with collectively(comm):
        store.close()
