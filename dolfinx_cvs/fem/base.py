"""What linear and nonlinear finite element models share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn, Self

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from petsc4py import PETSc

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.binding.field_review import review_field
from dolfinx_cvs.fem.binding.parameters import Parameters
from dolfinx_cvs.fem.coefficients import Snapshot, describe, is_among, values_of
from dolfinx_cvs.fem.forms import has_branches, inputs_of, is_part_of
from dolfinx_cvs.fem.meshes import mesh_comm
from dolfinx_cvs.fem.outputs.collection import Outputs
from dolfinx_cvs.fem.solvers.constraints import Constraints
from dolfinx_cvs.fem.solvers.system import LinearSystem
from dolfinx_cvs.inputs.arguments import check_numbers, shown
from dolfinx_cvs.models.fingerprint import Fingerprint, digest
from dolfinx_cvs.models.model import Model, Review, ShapeError
from dolfinx_cvs.runtime.interrupts import Interrupts
from dolfinx_cvs.runtime.parallel import collectively
from dolfinx_cvs.runtime.threads import one_blas_thread


def checked_form(name: str, form: Any, rank: int, u: Any) -> ufl.Form:
    """Check that a form is a single UFL form of some rank on the space of ``u``."""
    if not isinstance(u, fem.Function):
        raise TypeError(f"u must be the Function that holds the solution, not {shown(u)}")
    if u.dtype != np.float64 or default_scalar_type != np.float64:
        raise TypeError("only real, double-precision DOLFINx and PETSc are supported")
    if rank == 1 and (isinstance(form, ufl.ZeroBaseForm) or getattr(form, "empty", bool)()):
        return ufl.Form([])
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"{name} must be one UFL form, not {shown(form)}: pass it uncompiled, "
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
        self.comm = mesh_comm(u.function_space.mesh)
        # PETSc only queues the objects of dropped models, each of which holds a communicator.
        PETSc.garbage_cleanup(self.comm)
        self._equations = list(forms)
        with one_blas_thread():
            self._constraints = Constraints(() if bcs is None else bcs, u.function_space)
            self._outputs = Outputs(output, u)
            self._all_forms = [*forms, *self._outputs.forms.values()]
            self._inputs = inputs_of(self._all_forms)
            self._parameters = Parameters(parameters, u.function_space.mesh, self._all_forms)
        for i, coefficient in enumerate(self._parameters.coefficients):
            used = is_among(coefficient, self._inputs)
            if coefficient is u or not (used or opaque or self._constraints.uses(coefficient)):
                raise ValueError(
                    f"parameter {i}, {describe(coefficient)}, is not used by any form, Dirichlet "
                    "condition or output"
                )
        self._solves = 0
        self._solver_warnings: list[str] = []
        self._geometry = Snapshot([(u.function_space.mesh.geometry.x, slice(None))])
        self.may_jump = opaque or has_branches(self._all_forms)
        super().__init__(self._parameters.dimension, name=name, cost=cost, batch_size=1)

    def solve(self, theta: Array | None = None) -> fem.Function:
        """Solve for one draw, by default zero, and leave it in the coefficients and in ``u``."""
        theta = np.zeros(self.dimension) if theta is None else check_numbers("theta", theta)
        if theta.size != self.dimension:
            raise ShapeError(f"theta must have {self.dimension} entries, not shape {theta.shape}")
        self._ensure_solver()
        with Interrupts.solving(alone=self.comm.size == 1):
            self._assign(theta.ravel())
            self._respond(exact=True)
        return self.u

    def evaluate(self, theta: Array) -> Array:
        """Solve for each draw in turn."""
        self._ensure_solver()
        responses = np.empty((len(theta), *self._response_shape))
        for i, draw in enumerate(theta):
            self._assign(draw)
            responses[i] = self._respond().reshape(self._response_shape)
        return responses

    def physical(self, theta: Array) -> list[Array]:
        """Return, for each parameter in turn, its local values for a batch of draws."""
        rows = []
        for draw in self._checked_draws(theta):
            self._assign(draw)
            rows.append([values_of(c).copy() for c in self._parameters.coefficients])
        return [np.array(column) for column in zip(*rows)]

    @contextmanager
    def restore_on_exit(self) -> Iterator[None]:
        """Put back all that solving changes: the next model may start from it or hold it fixed."""
        saved = Snapshot.of([self.u, *self._parameters.coefficients, *self._state()])
        try:
            with self._outputs.restoring_nodes():
                yield
        finally:
            saved.restore()

    def fingerprint(self) -> Fingerprint:
        """Digest the forms, and this rank's part of the mesh and of all that is held fixed."""
        mesh, outputs = self.u.function_space.mesh, self._outputs.matrix
        constants = [c for c in self._held_fixed() if isinstance(c, fem.Constant)]
        forms = [form.signature() for form in self._all_forms]
        data = [mesh.geometry.dofmaps[0], self._constraints.fixed, outputs.indices, outputs.data]
        data += [*self._fixed_values().values, *self._parameters.definition()]
        for integral in (integral for form in self._all_forms for integral in form.integrals()):
            tags = integral.subdomain_data()
            data += [getattr(tags, name, None) for name in ("indices", "values")]
        code = {
            "forms": digest([*forms, *map(values_of, constants)]),
            f"data on {self.comm.size} ranks": digest(data),
        }
        laws = [slot.transform.signature() for slot in self._parameters.slots]
        # The libraries that solve it may have changed too.
        return Fingerprint(laws, code, outside_state=True)

    def review(self) -> Review:
        """Say what the fields are like on this mesh, and what is held fixed. Collective."""
        review = Review(warnings=list(self._solver_warnings))
        for slot in self._parameters.slots:
            if slot.is_field:
                review_field(slot, self._parameters.place(slot.coefficient), review)
        functions = [c for c in self._held_fixed() if isinstance(c, fem.Function)]
        review.held_fixed = [function.name for function in functions]
        if functions:
            review.notes.append(f"held fixed in all samples: {', '.join(map(describe, functions))}")
        in_equations = inputs_of(self._equations)
        for function in self._outputs.detached(
            f for f in functions if not is_among(f, in_equations)
        ):
            review.warnings.append(
                f"an output integrates {describe(function)}, which is the same in all samples, and "
                "not the solution. If it is a copy of the solution or was computed from it, write "
                "the output with u itself"
            )
        if self.comm.allreduce(any(self._geometry.changes())):
            review.warnings.append(
                "the mesh has moved since the model was made, and its points, regions and fields "
                "have moved along; make the model anew to place them by their coordinates"
            )
        return review

    def untruncated(self) -> Model | None:
        """If fields were truncated by default, return the model with them whole."""
        fields = (slot.field for slot in self._parameters.slots if slot.field is not None)
        return _Untruncated(self) if any(f.truncated_by_default for f in fields) else None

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

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            f"a {type(self).__name__} holds a mesh, which DOLFINx cannot pickle. Its fields, "
            "controls and results can be pickled; to send the model, send a function that builds it"
        )

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def _response_shape(self) -> tuple[int, ...]:
        return self._outputs.shape

    def _state(self) -> list[Any]:
        """Return the coefficients that solving may change, besides ``u`` and the parameters."""
        return []

    def _held_fixed(self) -> list[Any]:
        """Return the coefficients of the forms that are the same in every sample."""
        changing = [*self._parameters.coefficients, *self._state()]
        return [c for c in self._inputs if not (is_part_of(c, self.u) or is_among(c, changing))]

    def _fixed_values(self) -> Snapshot:
        """Return all numbers of the user's that a sample reads and does not write."""
        changing = [c._cpp_object for c in (self.u, *self._parameters.coefficients, *self._state())]
        boundary = [bc.g for bc in self._constraints.bcs if not is_among(bc.g, changing)]
        arrays = [
            *map(values_of, self._held_fixed() + boundary),
            self.u.function_space.mesh.geometry.x,
        ]
        return Snapshot(
            [*((array, slice(None)) for array in arrays), *self._parameters.untouched()]
        )

    @abstractmethod
    def _ensure_solver(self) -> None:
        """Make the solver fit to solve, at the least cost."""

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


class _Untruncated(Model):
    """A model whose last variable picks what its truncated fields lack."""

    def __init__(self, model: FiniteElementModel) -> None:
        super().__init__(model.dimension + 1, name=model.name, batch_size=1)
        self._model, self.comm = model, model.comm

    def evaluate(self, theta: Array) -> Array:
        responses, parameters = [], self._model._parameters
        try:
            for draw in theta:
                parameters.completion = draw[-1]
                responses.append(self._model(draw[None, :-1]))
        finally:
            parameters.completion = 0.0
        return np.concatenate(responses)
