"""The model made of a user's own DOLFINx code."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.binding.binding import Binding
from dolfinx_cvs.fem.bound_model import BoundModel
from dolfinx_cvs.fem.coefficients import StartingValues, checked_state, describe
from dolfinx_cvs.fem.outputs.returned import ReturnedOutputs
from dolfinx_cvs.fem.trial_calls import check_script
from dolfinx_cvs.inputs.arguments import shown
from dolfinx_cvs.models.fingerprint import Fingerprint, digest, fingerprint_of
from dolfinx_cvs.models.model import Review
from dolfinx_cvs.runtime.interrupts import Interrupts
from dolfinx_cvs.runtime.parallel import collectively
from dolfinx_cvs.runtime.threads import one_blas_thread

# Quick calls are made in batches of this length, which hides the run's work for each batch. A job
# that is killed loses no more.
BATCH_SECONDS = 0.05


class ScriptModel(BoundModel):
    """Your own solve function, with any loop and any solver, as a function of its coefficients.

    For each draw the model resets the state, writes the parameters and calls ``run``. The ranks of
    the parameters' mesh call it together. PETSc may be real or complex.

    Before the first run, a few trial calls look for the usual slips: a response that changes when
    a draw is repeated is refused, and a parameter without effect is warned of.

    Args:
        run: Takes no arguments, and returns a number, an array, a ``Function`` or a dict of them.
            Numbers must be real, and the same on all ranks.
        parameters: As for :class:`LinearModel`.
        reset: The Functions, Constants and NumPy arrays that ``run`` changes and also reads, such
            as the solution of the step before. Every sample starts from the values that they have
            when the model is made, so make it before any call of ``run``.
        check: Whether to make the trial calls: two, and one for each parameter. Pass ``False`` if
            ``run`` draws random numbers of its own.
        name: What reports call the model.
        cost: The cost of one call; measured if ``None``.

    Examples:
        >>> from mpi4py import MPI
        >>> from dolfinx import mesh
        >>> from scipy import stats
        >>> line = mesh.create_unit_interval(MPI.COMM_SELF, 2)
        >>> rate, amount = fem.Constant(line, 0.1), fem.Constant(line, 1.0)
        >>> def grow():
        ...     for year in range(2):
        ...         amount.value *= 1 + rate.value
        ...     return {"amount": amount.value}
        >>> model = cvs.ScriptModel(grow, parameters={rate: stats.norm(1, 0.1)}, reset=[amount])
        >>> model["amount"](np.zeros((2, 1)))
        array([4., 4.])
    """

    def __init__(
        self,
        run: Callable[[], Any],
        *,
        parameters: Mapping[Any, Any],
        reset: Sequence[Any] = (),
        check: bool = True,
        name: str | None = None,
        cost: float | None = None,
    ) -> None:
        if not callable(run):
            raise TypeError(f"run must be a function of no arguments, not {shown(run)}")
        state = checked_state(reset)
        with one_blas_thread():
            binding = Binding(parameters)
        name = name or getattr(run, "__name__", "script").replace("<lambda>", "script")
        super().__init__(binding, StartingValues(state, binding.comm), name, cost)
        self._run, self._state = run, state
        self._returned: ReturnedOutputs | None = None
        self._slips: list[str] | None = None if check else []
        self._quickest = np.inf

    def evaluate(self, theta: Array) -> Array:
        """Call the function for each draw in turn."""
        return np.array([self._respond(draw) for draw in theta])

    def prepare(self) -> None:
        """Make the trial calls, once, or else one call that shows the outputs. Collective."""
        if self._slips is None:
            self._slips = check_script(self._respond, self._binding, self.name)
            for slip in self._slips if MPI.COMM_WORLD.rank == 0 else ():
                warnings.warn(slip, stacklevel=2)  # now, and not only after a long run
        if self._outputs is None:
            self._respond(np.zeros(self.dimension))
        self.batch_size = 1 + int(BATCH_SECONDS / self.comm.allreduce(self._quickest, MPI.MAX))

    def fingerprint(self) -> Fingerprint:
        """Digest the code, the laws and the starting values."""
        found = fingerprint_of(self._run)
        data = digest([*self._binding.definition(), *self._starting_values.values])
        code = found.code | {f"data on {self.comm.size} ranks": data}
        return replace(found, inputs=self._binding.inputs.signature(), code=code, hidden_state=True)

    def review(self) -> Review:
        """Add what the trial calls have found, and what samples start from. Collective."""
        review = super().review()
        # Nothing can tell an initial state from one that an earlier call has left, so it is shown.
        for item, values in zip(self._state, self._starting_values.values):
            if size := self.comm.allreduce(np.abs(values).max(initial=0.0), MPI.MAX):
                name = describe(item) if isinstance(item, fem.Function) else "a value in reset"
                review.notes.append(
                    f"every sample starts from {name} as it was when the model was made, with a "
                    f"largest size of {size:.3g}"
                )
        review.warnings += self._slips or []
        return review

    def _changed(self) -> list[Any]:
        return self._state

    def _respond(self, theta: Array, other: tuple[Any, Array] | None = None) -> Array:
        """Return the response to a draw, in which one coefficient may be that of an other draw."""
        begin = time.perf_counter()
        self._starting_values.restore()
        self._binding.assign(theta)
        if other is not None:
            self._binding.assign(other[1], only=other[0])
        try:
            with Interrupts.solving(alone=self.comm.size == 1), collectively(self.comm):
                returned = self._run()
        finally:
            self._starting_values.note_as_left()
        if self._returned is None:
            self._returned = ReturnedOutputs(returned, self.comm, self.name)
            self._outputs = self._returned.outputs
        self._returned.take(returned)
        response = self._returned.outputs.response()
        self._quickest = min(self._quickest, time.perf_counter() - begin)
        return response
