"""What a model is, and the model made of any Python function."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dolfinx_cvs._typing import Array, Comm
from dolfinx_cvs.inputs.arguments import check_number, check_numbers, check_whole, is_list, shown
from dolfinx_cvs.inputs.marginals import IndependentInputs, is_distribution
from dolfinx_cvs.models.comparison import same_responses
from dolfinx_cvs.models.fingerprint import Fingerprint, fingerprint_of
from dolfinx_cvs.runtime.interrupts import Interrupts
from dolfinx_cvs.runtime.parallel import check_comm, collectively, private_comm


class ShapeError(ValueError):
    """A model returned an array of the wrong shape: a bug, so never retried or skipped."""


@dataclass
class Review:
    """What a model has to say about itself, for a result's attributes of these names."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    truncation: list[dict[str, Any]] = field(default_factory=list)
    held_fixed: list[str] = field(default_factory=list)


class Model(ABC):
    """A map from independent standard normal variables to a response.

    A subclass passes its dimension to ``__init__`` and implements :meth:`evaluate`.

    Attributes:
        dimension: The number of variables.
        name: What reports call the model.
        cost: The cost of one evaluation, in any unit shared with the other models of a run.
            It is measured if ``None``.
        known: The exact ``(mean, variance, third, ...)`` central moments, if any.
        batch_size: The most draws to evaluate in one call. It is found by timing if ``None``.
        comm: The ranks that evaluate each draw together; ``None`` for each rank alone.
        oversampling: The default of ``m / n`` when this model is a control.
        may_jump: Whether an output that has been constant so far may yet move, as a count of
            rare events does.
    """

    comm: Comm | None = None
    oversampling = 20
    may_jump = True

    def __init__(
        self,
        dimension: int,
        *,
        name: str | None = None,
        cost: float | None = None,
        known: Any = None,
        batch_size: int | None = None,
    ) -> None:
        if check_number("dimension", dimension) < 1:
            raise ValueError("a model needs at least one random input")
        if cost is not None and not 0 <= check_number("cost", cost) < np.inf:
            raise ValueError(f"cost must be a finite number, zero or more, not {cost}")
        self.dimension = check_whole("dimension", dimension, 1)
        self.name = str(name) if name else type(self).__name__
        self.cost = cost
        self.known = None if known is None else checked_moments(known)
        self.batch_size = None if batch_size is None else check_whole("batch_size", batch_size, 1)

    def __call__(self, theta: Array) -> Array:
        """Map ``(batch, dimension)`` standard normals to ``(batch,)`` or ``(batch, outputs)``."""
        theta = self._checked_draws(theta)
        with Interrupts.solving(alone=self.comm is None or self.comm.size == 1):
            response = self._checked_numbers(self.evaluate(theta))
        if response.ndim not in (1, 2) or len(response) != len(theta):
            raise ShapeError(
                f"{self.name} returned shape {response.shape} for {len(theta)} draws; "
                f"expected ({len(theta)},) or ({len(theta)}, outputs)"
            )
        if not np.isfinite(response).all():
            raise FloatingPointError(f"{self.name} returned a non-finite value (NaN or infinity)")
        return response.astype(float, copy=False)

    @abstractmethod
    def evaluate(self, theta: Array) -> Array:
        """Return the responses to a checked batch of draws."""

    def in_batches(self, theta: Array) -> Array:
        """Return the responses, shape ``(draws, outputs)``, from calls of the declared size."""
        step = self.batch_size or len(theta)
        parts = [self(theta[first : first + step]) for first in range(0, len(theta), step)]
        return np.concatenate(parts).reshape(len(theta), -1)

    def prepare(self) -> None:  # noqa: B027
        """Do any work that precedes the first evaluation, so that it is not timed as one."""

    def restore_on_exit(self) -> AbstractContextManager[None]:
        """Return a context at whose end the user's objects have their former values again."""
        return nullcontext()

    def fingerprint(self) -> Fingerprint:
        """Return what can be told of this model, on this rank, without evaluating it."""
        return Fingerprint(hidden_state=True)

    def review(self) -> Review:
        """Return what a result should say about this model. Collective on its ranks."""
        return Review()

    def untruncated(self) -> Model | None:
        """If fields were truncated by default, return the model with them whole.

        Its one further variable picks what the fields lack, and picks nothing when it is zero.
        """
        return None

    def match_output(self, other: Model) -> None:  # noqa: B027
        """Express the response as ``other`` does, where it depends on the mesh."""

    @property
    def to_function(self) -> Callable[[Array, str], Any] | None:
        """For a response that is a field, what makes a named ``Function`` of its values."""
        return None

    def _checked_draws(self, theta: Any) -> Array:
        draws = check_numbers("theta", theta)
        if draws.ndim != 2 or draws.shape[1] != self.dimension:
            raise ShapeError(f"theta must have shape (batch, {self.dimension}), not {draws.shape}")
        return draws

    def _checked_numbers(self, returned: Any) -> Array:
        if np.ma.is_masked(returned):
            raise FloatingPointError(f"{self.name} returned a masked value")
        try:
            response = np.asarray(returned)
        except ValueError:
            raise ShapeError(f"{self.name} returned rows of different lengths") from None
        if response.dtype.kind not in "biuf":
            found = shown(returned) if response.dtype == object else response.dtype
            raise ShapeError(f"{self.name} must return real numbers, not {found}")
        return response


class FunctionModel(Model):
    """A model made of any Python code.

    Args:
        f: Takes a ``(batch, len(inputs))`` array of physical values and returns ``(batch,)`` or
            ``(batch, outputs)``.
        inputs: One SciPy distribution for each independent input.
        cost: The cost of one evaluation; measured if ``None``.
        known: The exact ``(mean, variance, third, ...)``, for use as a control. Moments up to
            twice the order to be estimated also sharpen the error bars.
        name: What reports call the model.
        batch_size: The most rows to give ``f`` at once; found by timing if ``None``.
        comm: The ranks that call ``f`` together, with the same rows, as they must if it solves on a
            mesh that they share. All must return the same response. By default each rank calls
            ``f`` alone.

    Examples:
        >>> from scipy.stats import uniform
        >>> model = FunctionModel(lambda x: x[:, 0] ** 2, [uniform(0, 4)])
        >>> model(np.zeros((1, 1)))
        array([4.])
    """

    def __init__(
        self,
        f: Callable[[Array], Any],
        inputs: Sequence[Any],
        *,
        cost: float | None = None,
        known: Any = None,
        name: str | None = None,
        batch_size: int | None = None,
        comm: Comm | None = None,
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function, not {shown(f)}")
        if is_distribution(inputs) or not is_list(inputs):
            raise TypeError("inputs must be a list of distributions, even for a single input")
        self._given_comm = comm
        self.comm = None if comm is None else private_comm(check_comm(comm))
        self.f = f
        self.inputs = list(inputs)
        self._physical = IndependentInputs(self.inputs)
        name = name or getattr(f, "__name__", "function").replace("<lambda>", "function")
        super().__init__(len(self.inputs), name=name, cost=cost, known=known, batch_size=batch_size)

    def evaluate(self, theta: Array) -> Array:
        """Return ``f`` of the physical values."""
        if self.comm is None or self.comm.size == 1:
            return self._checked_numbers(self.f(self._physical(theta)))
        with collectively(self.comm):
            response = self._checked_numbers(self.f(self._physical(theta))).astype(float)
        first = self.comm.bcast(response)
        if np.isfinite(first).all() and self.comm.allreduce(not same_responses(first, response)):
            raise ShapeError(
                f"{self.name} returned different responses on the ranks of its comm: sum what "
                "each rank has assembled with comm.allreduce, or broadcast the response"
            )
        return np.asarray(first)

    def physical(self, theta: Array) -> Array:
        """Return the physical values of draws, shape ``(batch, len(inputs))``."""
        draws = check_numbers("theta", theta)
        return self._physical(self._checked_draws(np.atleast_2d(draws))).reshape(draws.shape)

    def fingerprint(self) -> Fingerprint:
        """Describe the inputs and the code."""
        return replace(fingerprint_of(self.f), inputs=self._physical.signature())

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the private communicator. Of the user's, only MPI's own can be pickled."""
        return vars(self) | {"comm": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        given = state.get("_given_comm")
        self.comm = None if given is None else private_comm(given)


class _Foreign(Model):
    """Any object with a ``dimension`` that can be called."""

    def __init__(self, model: Any) -> None:
        extras = {key: getattr(model, key, None) for key in ("cost", "known", "batch_size")}
        name = getattr(model, "name", type(model).__name__)
        super().__init__(model.dimension, name=name, **extras)
        self.comm = getattr(model, "comm", None)
        self._model = model

    def evaluate(self, theta: Array) -> Array:
        return self._checked_numbers(self._model(theta.copy()))

    def fingerprint(self) -> Fingerprint:
        return fingerprint_of(self._model)


def as_model(candidate: Any) -> Model:
    """Return a :class:`Model` for anything that behaves like one."""
    if isinstance(candidate, Model):
        return candidate
    if not (callable(candidate) and hasattr(candidate, "dimension")):
        raise TypeError(
            f"{shown(candidate)} is not a model: it must be callable and have a dimension. "
            "Wrap a plain function in FunctionModel"
        )
    return _Foreign(candidate)


def checked_moments(known: Any) -> Array:
    """Return exact moments as an array of shape ``(orders,)`` or ``(orders, outputs)``."""
    moments = np.atleast_1d(check_numbers("known", known, "(mean, variance, third, ...)"))
    if moments.ndim > 2 or not moments.size or not np.isfinite(moments).all():
        raise ValueError(f"known must be finite (mean, variance, third, ...), not {shown(known)}")
    if (moments[1::2] < 0).any():
        raise ValueError(f"known has a negative variance or other even moment: {shown(known)}")
    return moments
