"""What linear and nonlinear finite element models share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.constraints import Constraints
from dolfinx_cvs.fem.forms import inputs_of
from dolfinx_cvs.fem.meshes import team_of
from dolfinx_cvs.fem.outputs import Outputs
from dolfinx_cvs.fem.parameters import Parameters, describe, values_of
from dolfinx_cvs.fem.system import LinearSystem
from dolfinx_cvs.sampling.model import Model, ShapeError
from dolfinx_cvs.sampling.parallel import collectively
from dolfinx_cvs.sampling.threads import one_blas_thread


def checked_form(name: str, form: Any, rank: int, u: Any) -> ufl.Form:
    """Check that a form is a single UFL form of some rank on the space of ``u``."""
    if not isinstance(u, fem.Function):
        raise TypeError(f"u must be the Function that holds the solution, not {u!r}")
    if u.dtype != np.float64 or default_scalar_type != np.float64:
        raise TypeError("only real, double-precision DOLFINx and PETSc are supported")
    if rank == 1 and (isinstance(form, ufl.ZeroBaseForm) or getattr(form, "empty", bool)()):
        return ufl.Form([])
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"{name} must be one UFL form, not {type(form).__name__}: pass it uncompiled, "
            "and write a block system with a mixed element"
        )
    if len(form.arguments()) != rank:
        raise ValueError(f"{name} must be a {'bi' * (rank - 1)}linear form")
    if any(argument.ufl_function_space() != u.function_space for argument in form.arguments()):
        raise ValueError(f"the trial and test functions of {name} must be on the space of u")
    return form


class FiniteElementModel(Model):
    """A model whose draws set coefficients of UFL forms."""

    comm: Any

    def __init__(
        self,
        forms: Sequence[ufl.Form],
        u: fem.Function,
        output: Any,
        parameters: Mapping[Any, Any],
        bcs: Sequence[fem.DirichletBC] | None,
        name: str | None,
        cost: float | None,
        opaque: bool = False,
    ) -> None:
        """Check and bind the pieces; ``opaque`` says that code, too, may read the parameters."""
        self.u = u
        self.comm = team_of(u.function_space.mesh)
        with one_blas_thread():
            self._constraints = Constraints(bcs or (), u.function_space)
            self._outputs = Outputs(output, u)
            self._inputs = inputs_of([*forms, *self._outputs.forms.values()])
            self._parameters = Parameters(parameters, u.function_space.mesh)
        for i, coefficient in enumerate(self._parameters.coefficients):
            used = any(coefficient is other for other in self._inputs)
            if coefficient is u or not (used or opaque or self._constraints.uses(coefficient)):
                raise ValueError(
                    f"parameter {i}, {describe(coefficient)}, is not used by any form, Dirichlet "
                    "condition or output"
                )
        self._solves = 0
        super().__init__(self._parameters.dimension, name=name, cost=cost, batch_size=1)

    def solve(self, theta: Array | None = None) -> fem.Function:
        """Solve for one draw, by default zero, and leave it in the coefficients and in ``u``."""
        theta = np.zeros(self.dimension) if theta is None else np.asarray(theta, dtype=float)
        if theta.size != self.dimension:
            raise ShapeError(f"theta must have {self.dimension} entries, not shape {theta.shape}")
        self.prepare()
        self._assign(theta.ravel())
        self._respond(exact=True)
        return self.u

    def evaluate(self, theta: Array) -> Array:
        """Solve for each draw in turn."""
        self.prepare()
        responses = np.empty((len(theta), *self._response_shape))
        for i, draw in enumerate(theta):
            self._assign(draw)
            responses[i] = self._respond().reshape(self._response_shape)
        return responses

    def physical(self, theta: Array) -> list[Array]:
        """Return, for each parameter in turn, its local values for a batch of draws."""
        rows = []
        for draw in np.asarray(theta, dtype=float):
            self._assign(draw)
            rows.append([values_of(c).copy() for c in self._parameters.coefficients])
        return [np.array(column) for column in zip(*rows)]

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Put the parameters' values back afterwards: another model may take them as fixed."""
        saved = [(array, array.copy()) for array in map(values_of, self._parameters.coefficients)]
        try:
            yield
        finally:
            for array, values in saved:
                array[:] = values

    def fingerprint(self) -> dict[str, Any]:
        """Add the laws, of which two draws show too little, to the response's fingerprint."""
        laws = [slot.transform.signature() for slot in self._parameters.slots]
        return super().fingerprint() | {"inputs": laws}

    def match_output(self, other: Model) -> None:
        """Report a field at the nodes at which ``other`` reports it."""
        if isinstance(other, FiniteElementModel):
            self._outputs.match(other._outputs)

    @property
    def to_function(self) -> Callable[[Array, str], Any] | None:
        """For a response that is a field, what makes a named ``Function`` of its values."""
        nodes = self._outputs.nodes
        return nodes.to_function if nodes and self._response_shape == self._outputs.shape else None

    @abstractmethod
    def close(self) -> None:
        """Free the PETSc objects now. Collective; the model sets them up again if it is used."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def _response_shape(self) -> tuple[int, ...]:
        return self._outputs.shape

    def _assign(self, theta: Array) -> None:
        self._solves += 1
        self._theta = theta
        with collectively(self.comm):
            self._parameters.assign(theta)

    @abstractmethod
    def _respond(self, exact: bool = False) -> Array:
        """Solve for the present coefficients and return the outputs.

        Unless ``exact``, the solution need only be as precise as the outputs require.
        """

    @abstractmethod
    def _residual(self) -> ufl.Form:
        """Return the form that vanishes at the solution, or say why it cannot be differentiated."""

    @abstractmethod
    def _linearised(self) -> LinearSystem:
        """Solve the nominal problem precisely, and return the system of its linearisation."""
