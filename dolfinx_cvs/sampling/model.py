"""What a model is, and the model made of any Python function."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from dolfinx_cvs._typing import Array, Comm
from dolfinx_cvs.inputs.draws import RandomDraws
from dolfinx_cvs.inputs.marginals import IndependentInputs, is_distribution
from dolfinx_cvs.sampling.fingerprint import digests


class ShapeError(ValueError):
    """A model returned an array of the wrong shape: a bug, so never retried or skipped."""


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
    """

    comm: Comm | None = None
    oversampling = 20

    def __init__(
        self,
        dimension: int,
        *,
        name: str | None = None,
        cost: float | None = None,
        known: Any = None,
        batch_size: int | None = None,
    ) -> None:
        if dimension < 1:
            raise ValueError("a model needs at least one random input")
        if cost is not None and not 0 <= cost < np.inf:
            raise ValueError(f"cost must be a finite number, zero or more, not {cost}")
        if batch_size is not None and batch_size < 1:
            raise ValueError(f"batch_size must be at least 1, not {batch_size}")
        self.dimension = dimension
        self.name = name or type(self).__name__
        self.cost = cost
        self.known = None if known is None else checked_moments(known)
        self.batch_size = batch_size

    def __call__(self, theta: Array) -> Array:
        """Map ``(batch, dimension)`` standard normals to ``(batch,)`` or ``(batch, outputs)``."""
        theta = np.asarray(theta, dtype=float)
        if theta.ndim != 2 or theta.shape[1] != self.dimension:
            raise ShapeError(f"theta must have shape (batch, {self.dimension}), not {theta.shape}")
        response = np.asarray(self.evaluate(theta))
        if response.dtype.kind not in "biuf":
            raise ShapeError(f"{self.name} must return real numbers, not {response.dtype}")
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

    def prepare(self) -> None:  # noqa: B027
        """Do any work that precedes the first evaluation, so that it is not timed as one."""

    def borrowed(self) -> AbstractContextManager[None]:
        """Return a context at whose end the user's objects have their former values again."""
        return nullcontext()

    def fingerprint(self) -> dict[str, Any]:
        """Return what tells this model from another one in a store, on any number of ranks."""
        first, second = self(RandomDraws(0, "fingerprint", self.dimension)(0, 2)).reshape(2, -1)
        # The change shows the spread beside a large offset; the floor keeps rounding out of it.
        size = np.abs(first).sum()
        return {
            "outputs": first.size,
            "response": [size, np.abs(second - first).sum() + 1e-4 * size],
        }

    def match_output(self, other: Model) -> None:  # noqa: B027
        """Express the response as ``other`` does, where it depends on the mesh."""

    @property
    def to_function(self) -> Callable[[Array, str], Any] | None:
        """For a response that is a field, what makes a named ``Function`` of its values."""
        return None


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
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function, not {f!r}")
        if is_distribution(inputs):
            raise TypeError("inputs must be a list of distributions, even for a single input")
        self.f = f
        self.inputs = list(inputs)
        self._physical = IndependentInputs(self.inputs)
        name = name or getattr(f, "__name__", "function").replace("<lambda>", "function")
        super().__init__(len(self.inputs), name=name, cost=cost, known=known, batch_size=batch_size)

    def evaluate(self, theta: Array) -> Array:
        """Return ``f`` of the physical values."""
        return np.asarray(self.f(self._physical(theta)))

    def physical(self, theta: Array) -> Array:
        """Return the physical values of draws, shape ``(batch, len(inputs))``."""
        return self._physical(np.asarray(theta, dtype=float))

    def fingerprint(self) -> dict[str, Any]:
        """Describe the inputs and the code, without the cost of an evaluation."""
        return {"inputs": self._physical.signature(), "code": digests(self.f)}


class _Foreign(Model):
    """Any object with a ``dimension`` that can be called."""

    def __init__(self, model: Any) -> None:
        extras = {key: getattr(model, key, None) for key in ("cost", "known", "batch_size")}
        name = getattr(model, "name", type(model).__name__)
        super().__init__(model.dimension, name=name, **extras)
        self.comm = getattr(model, "comm", None)
        self._model = model

    def evaluate(self, theta: Array) -> Array:
        return np.asarray(self._model(theta.copy()))

    def fingerprint(self) -> dict[str, Any]:
        return {"code": digests(self._model)}


def as_model(candidate: Any) -> Model:
    """Return a :class:`Model` for anything that behaves like one."""
    if isinstance(candidate, Model):
        return candidate
    if not (callable(candidate) and hasattr(candidate, "dimension")):
        raise TypeError(
            f"{candidate!r} is not a model: it must be callable and have a dimension. "
            "Wrap a plain function in FunctionModel"
        )
    return _Foreign(candidate)


def checked_moments(known: Any) -> Array:
    """Return exact moments as an array of shape ``(orders,)`` or ``(orders, outputs)``."""
    moments = np.atleast_1d(np.asarray(known, dtype=float))
    if moments.ndim > 2 or not moments.size or not np.isfinite(moments).all():
        raise ValueError(f"known must be finite (mean, variance, third, ...), not {known}")
    if (moments[1::2] < 0).any():
        raise ValueError(f"known has a negative variance or other even moment: {known}")
    return moments
