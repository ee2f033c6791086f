"""What a model may offer besides its response. Controls reach a model through these alone."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from dolfinx_cvs._typing import Array
from dolfinx_cvs.inputs.marginals import Marginal
from dolfinx_cvs.models.model import Model
from dolfinx_cvs.runtime.crew import Crew

DIFFERENCE_STEP = 1e-4  # in a standard normal variable; central differences then have eight digits


@dataclass(frozen=True)
class Directions:
    """Some directions among the variables.

    Attributes:
        rows: Orthonormal.
        weights: The root of the number of directions that each stands for.
    """

    rows: Array
    weights: Array


class Derivatives(Protocol):
    """A response and its derivatives at ``theta = 0``, computed when first read. Collective."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one response."""

    @property
    def value(self) -> Array:
        """The outputs, shape ``(outputs,)``."""

    @property
    def gradient(self) -> Array:
        """Shape ``(outputs, dimension)``."""

    @property
    def hessian(self) -> Array:
        """Shape ``(outputs, directions, directions)``. It may raise ``NotDifferentiableError``."""

    @property
    def others(self) -> Sequence[int]:
        """The outputs that have no Hessian, and zeros in its place."""

    @property
    def directions(self) -> Directions | None:
        """Those of the Hessian and of a reduced basis; ``None`` for all variables."""

    @property
    def solve_cost(self) -> float:
        """The rough cost of a further solve with the nominal operator, in samples."""

    def restrict(self, directions: Directions) -> None:
        """Choose the directions, unless something has been computed along others."""

    def share(self, crew: Crew) -> None:
        """Hand parts of the work from now on to other teams, which pass them to :meth:`work`."""

    def work(self, task: Any, items: Sequence[Any]) -> list[Any]:
        """Do such a part."""

    def variability(self) -> Array:
        """Return the mean relative change that each variable gives its input, up to one."""


class Differentiable(Model):
    """A model that can be expanded about its nominal inputs."""

    @abstractmethod
    def differentiate(self) -> Derivatives:
        """Solve the nominal problem, and return its derivatives. Collective.

        Raises:
            NotDifferentiableError: If this model turns out not to have any.
        """


@dataclass(frozen=True)
class Reduction:
    """How to reduce a model; :func:`dolfinx_cvs.controls.reduced` describes the attributes.

    A ``rich`` one has larger default sizes: closer and slower, which pays in a long run. A
    ``quick`` one searches less for its basis. It is to hold at ``reaches``: so many standard
    deviations into the upper tails of the outputs or, if negative, into the lower ones.
    """

    basis: str = "both"
    order: int = 1
    adjoint: bool = True
    size: int | None = None
    patches: int | None = None
    rich: bool = False
    quick: bool = False
    reaches: tuple[float, ...] = (0.0,)


class Reducible(Differentiable):
    """A model that can be projected on a small basis."""

    @property
    @abstractmethod
    def has_steps(self) -> bool:
        """Whether its steps depend on each other or are all read, so that it has no derivatives."""

    @abstractmethod
    def project(self, derivatives: Derivatives | None, reduction: Reduction) -> dict[str, Any]:
        """Return the arrays of a reduced model, from its own derivatives, if any. Collective.

        Raises:
            NotReducibleError: If this model turns out not to allow it.
        """

    @property
    @abstractmethod
    def marginals(self) -> list[Marginal]:
        """The map to physical values of each input that those arrays refer to."""
