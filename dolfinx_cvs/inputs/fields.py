"""Random fields with any marginal distribution."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.inputs.karhunen_loeve import Expansion
from dolfinx_cvs.inputs.kernels import Kernel
from dolfinx_cvs.inputs.marginals import Marginal

_shared: ContextVar[tuple[list["RandomField"], list["RandomField"]]] = ContextVar("shared")


class RandomField:
    """A Karhunen-Loeve translation field ``F^-1(Phi(sum_i mode_i(x) theta_i))``.

    The expansion is computed on the domain of the first model that uses the field. Every later
    model evaluates the same modes, so one object is the same field on all meshes. Truncation does
    not rescale the variance.

    Args:
        marginal: The SciPy distribution ``F`` of the field's value at any point.
        kernel: The correlation between two points.
        variance_fraction: The share of the Gaussian field's variance to keep.
        terms: The number of terms to keep instead.
        correlation: Whether the kernel is the correlation of the ``"field"`` itself or of the
            underlying ``"gaussian"`` field.
        resolution: The most quadrature points for the eigenproblem, whatever the mesh. Raise it
            for a field of more than several hundred terms.

    Examples:
        >>> from dolfinx_cvs import SquaredExponential, lognormal
        >>> field = RandomField(lognormal(1.0, 0.3), SquaredExponential(0.5))
        >>> x = np.linspace(0, 1, 100)[:, None]
        >>> field.expand(x, np.ones(100))
        >>> field.dimension
        3
    """

    def __init__(
        self,
        marginal: Any,
        kernel: Kernel,
        *,
        variance_fraction: float = 0.95,
        terms: int | None = None,
        correlation: str = "field",
        resolution: int = 2500,
    ) -> None:
        if not isinstance(kernel, Kernel):
            raise TypeError(f"kernel must be a kernel such as SquaredExponential, not {kernel!r}")
        if not 0 < variance_fraction <= 1:
            raise ValueError(f"variance_fraction must lie in (0, 1], not {variance_fraction}")
        if terms is not None and terms < 1:
            raise ValueError(f"terms must be at least 1, not {terms}")
        if correlation not in ("field", "gaussian"):
            raise ValueError(f"correlation must be 'field' or 'gaussian', not {correlation!r}")
        if resolution < 2:
            raise ValueError(f"resolution must be at least 2, not {resolution}")
        self.transform = Marginal(marginal)
        self.kernel = kernel
        self.variance_fraction = variance_fraction
        self.terms = terms
        self.correlation = correlation
        self.resolution = resolution
        self._expansion: Expansion | None = None
        self._adopt_earlier_twin()

    @property
    def expanded(self) -> bool:
        """Whether the eigenproblem has been solved."""
        return self._expansion is not None

    @property
    def eigenvalues(self) -> Array:
        """Each kept term's share of the variance."""
        return self._solved().eigenvalues

    @property
    def dimension(self) -> int:
        """The number of terms kept."""
        return len(self.eigenvalues)

    def expand(self, nodes: Array, weights: Array) -> None:
        """Solve the eigenproblem on a quadrature rule; models do this for their mesh."""
        self._expansion = Expansion.solve(
            self._gaussian_correlation, nodes, weights, self.variance_fraction, self.terms
        )

    def modes(self, points: Array) -> Array:
        """Return the Gaussian field's scaled modes at ``(points, axes)`` coordinates."""
        expansion = self._solved()
        if points.shape[1] != expansion.nodes.shape[1]:
            raise ValueError(
                f"the field was expanded in {expansion.nodes.shape[1]} dimensions "
                f"and cannot be evaluated in {points.shape[1]}"
            )
        return expansion.modes(points)

    def __call__(self, points: Array, theta: Array) -> Array:
        """Return the field at ``points`` for one draw or a batch of draws."""
        return self.transform(np.asarray(theta) @ self.modes(points).T)

    def _solved(self) -> Expansion:
        if self._expansion is None:
            raise ValueError("this field has no domain yet: give it to a model first")
        return self._expansion

    def _gaussian_correlation(self, x: Array, y: Array) -> Array:
        values = self.kernel(x, y)
        return (
            self.transform.gaussian_correlation(values) if self.correlation == "field" else values
        )

    def _definition(self) -> str:
        settings = self.variance_fraction, self.terms, self.correlation, self.resolution
        return repr((self.transform.signature(), type(self.kernel), vars(self.kernel), settings))

    def _adopt_earlier_twin(self) -> None:
        if (shared := _shared.get(None)) is None:
            return
        earlier, made = shared
        if len(made) < len(earlier) and earlier[len(made)]._definition() == self._definition():
            self._expansion = earlier[len(made)]._expansion
        made.append(self)


@contextmanager
def same_fields_as(earlier: list[RandomField]) -> Iterator[list[RandomField]]:
    """Make the fields created inside the block the same as their equals in ``earlier``.

    Yields:
        The fields created inside the block, in order.
    """
    made: list[RandomField] = []
    token = _shared.set((earlier, made))
    try:
        yield made
    finally:
        _shared.reset(token)
