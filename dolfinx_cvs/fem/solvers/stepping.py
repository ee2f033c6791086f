"""The steps of a sample, in load or in time, and the history that passes from one to the next."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.coefficients import Snapshot, StartingValues, describe, is_among
from dolfinx_cvs.fem.jit import compile_expression
from dolfinx_cvs.fem.meshes import cell_counts
from dolfinx_cvs.fem.unknowns import Unknowns
from dolfinx_cvs.inputs.arguments import check_numbers, shown
from dolfinx_cvs.runtime.parallel import collectively, summed


class Stepping:
    """The arguments that models with steps share; :class:`LinearModel` describes them.

    Args:
        unknowns: The solution.
        load_steps: A Constant and its values.
        history: The new value of each history Function.
        initial: The first value of some of them.
        update: The user's code for each step or iteration.
        is_guess: Whether the solution, too, starts each sample from its present value.

    Attributes:
        load: The Constant of the steps, if there is one.
        steps: Its values; ``[None]`` without it.
        history: The history Functions.
        expressions: All that their values are taken from.
        initial_expressions: Those of them that give first values.
        starting_values: What every sample starts from.
        warnings: Whether those seem to be where an earlier loop has ended.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        load_steps: Any = None,
        history: Any = None,
        initial: Any = None,
        update: Callable[[], None] | None = None,
        is_guess: bool = False,
    ) -> None:
        if update is not None and not callable(update):
            raise TypeError(f"update must be a function of no arguments, not {shown(update)}")
        self._comm, self._update = unknowns.comm, update
        self._is_shared = unknowns.comm.size > 1
        self.load, self.steps = _checked_steps(load_steps)
        self._advance = _NewValues("history", history)
        self._initial = _NewValues("initial", initial)
        if not all(is_among(old, self._advance.targets) for old in self._initial.targets):
            raise ValueError("initial is for the Functions that history has as its keys")
        self.history = self._advance.targets
        self.initial_expressions = self._initial.sources
        self.expressions = [*self._advance.sources, *self._initial.sources]
        guess = [unknowns.function, *unknowns.parts] if is_guess else []
        self.starting_values = StartingValues(self.history, unknowns.comm, guess)
        self._candidates: list[Any] = []
        self._updated: list[Any] | None = None if update else []
        self.warnings = [
            f"{describe(old)} seems to hold the end of an earlier loop, since it equals its new "
            "value and the Constant of load_steps is at its last step. Every sample starts from "
            "there; set both back before making the model"
            for old in self._already_advanced()
        ]

    @property
    def has_update(self) -> bool:
        """Whether the user's own code runs in a sample."""
        return self._update is not None

    def watch(self, coefficients: Sequence[Any]) -> None:
        """Name all coefficients that the user's code might write to."""
        self._candidates = list(coefficients)

    def state(self) -> list[Any]:
        """Return the coefficients that a sample changes, besides the solution and parameters."""
        # Until the user's code has been seen at work, it may write to any of them.
        updated = self._candidates if self._updated is None else self._updated
        return [*self.history, *updated, *[self.load] * (self.load is not None)]

    @contextmanager
    def sample(self) -> Iterator[None]:
        """Set the initial values, and note what the block's steps change."""
        before = Snapshot.of(self._candidates) if self._updated is None else None
        try:
            self.begin()
            yield
        finally:
            self.starting_values.note_as_left()
        if before is not None:
            changed = summed(self._comm, before.changes())
            self._updated = [c for c, ranks in zip(self._candidates, changed) if ranks]

    def begin(self) -> None:
        """Give the history its initial values, which may depend on the parameters."""
        self._initial.assign()

    def enter(self, step: int) -> None:
        """Give the Constant its value for a step."""
        if self.load is not None:
            self.load.value = self.steps[step]

    def update(self) -> None:
        """Call the user's code, if there is any."""
        if self._update is None:
            return
        with collectively(self._comm) if self._is_shared else nullcontext():
            self._update()

    def advance(self) -> None:
        """Give the history its values after a step."""
        self._advance.assign()

    def place(self, step: int) -> str:
        """Name a step in a message."""
        return f" in load step {step + 1} of {len(self.steps)}" * (self.load is not None)

    def _already_advanced(self) -> list[fem.Function]:
        if len(self.steps) < 2 or not np.allclose(self.load.value, self.steps[-1], 1e-9, 0):
            return []
        return [
            old
            for old, new in zip(self.history, self._advance.new_values())
            if not is_among(old, self._initial.targets)
            and self._comm.allreduce(bool(new.any()))
            and not self._comm.allreduce(not np.array_equal(old.x.array, new))
        ]


class _NewValues:
    """Assigns to Functions all at once, so that each new value is made of the old ones."""

    def __init__(self, name: str, values: Any) -> None:
        values = {} if values is None else values
        if not (isinstance(values, Mapping) and all(isinstance(f, fem.Function) for f in values)):
            raise TypeError(f"{name} must be a dict from each history Function to its new value")
        self.targets, self.sources = list(values), list(values.values())
        self._getters = [_getter(old, new) for old, new in values.items()]
        self._arrays = [old.x.array for old in self.targets]

    def new_values(self) -> list[Array]:
        return [get() for get in self._getters]

    def assign(self) -> None:
        for array, value in zip(self._arrays, self.new_values()):
            array[:] = value


def _getter(old: fem.Function, new: Any) -> Callable[[], Array]:
    space = old.function_space
    alike = isinstance(new, fem.Function) and new.ufl_element() == old.ufl_element()
    if alike and np.array_equal(new.function_space.dofmap.list, space.dofmap.list):
        return new.x.array.copy
    if not isinstance(new, ufl.core.expr.Expr) or new.ufl_shape != old.ufl_shape:
        raise ValueError(
            f"the new value of {describe(old)} must be a Function or a UFL expression of its "
            f"shape, not {shown(new)}"
        )
    if space.ufl_element().is_mixed:
        raise ValueError("the new value of a mixed Function must be a Function on the same space")
    compiled = compile_expression(new, space.element.interpolation_points, space.mesh)
    buffer, cells = fem.Function(space), np.arange(cell_counts(space.mesh)[1], dtype=np.int32)

    def interpolated() -> Array:
        buffer.interpolate(compiled, cells)
        buffer.x.scatter_forward()
        return np.asarray(buffer.x.array)

    return interpolated


def _checked_steps(load_steps: Any) -> tuple[Any, Sequence[Any]]:
    """Return the Constant of the load steps and its values, or no Constant and one step."""
    if load_steps is None or (isinstance(load_steps, Sequence) and not load_steps):
        return None, [None]
    expected = "a Constant and a list of its values"
    if not (isinstance(load_steps, Sequence) and len(load_steps) == 2):
        raise ValueError(f"load_steps must be {expected}")
    load, steps = load_steps[0], check_numbers("load_steps", load_steps[1], expected)
    if not (isinstance(load, fem.Constant) and steps.ndim and len(steps)):
        raise ValueError(f"load_steps must be {expected}")
    if steps[0].size not in (1, load.value.size) or not np.isfinite(steps).all():
        raise ValueError(f"each load step must be finite, and have the shape {load.ufl_shape}")
    return load, list(steps)
