"""A finite element model: a binding, a solver and outputs."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Self
from warnings import warn

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem import history_checks
from dolfinx_cvs.fem.binding.binding import Binding
from dolfinx_cvs.fem.bound_model import BoundModel
from dolfinx_cvs.fem.coefficients import (
    Snapshot,
    checked_state,
    describe,
    is_among,
    is_function,
    values_of,
)
from dolfinx_cvs.fem.derivatives import FormDerivatives
from dolfinx_cvs.fem.forms import inputs_of, signature_of, switches_of
from dolfinx_cvs.fem.outputs.collection import Outputs
from dolfinx_cvs.fem.solvers.interface import Context, Solver
from dolfinx_cvs.fem.update_checks import REMEDY, UpdateFindings, check_update
from dolfinx_cvs.inputs.arguments import check_numbers
from dolfinx_cvs.models.capabilities import Differentiable
from dolfinx_cvs.models.errors import NotDifferentiableError, ShapeError
from dolfinx_cvs.models.fingerprint import Fingerprint, digest
from dolfinx_cvs.models.model import Event, Review
from dolfinx_cvs.models.responses import place_of
from dolfinx_cvs.runtime.interrupts import Interrupts
from dolfinx_cvs.runtime.threads import one_blas_thread


class FiniteElementModel(BoundModel, Differentiable):
    """A model whose draws set coefficients of the forms that a solver solves.

    Args:
        solver: How a sample is solved.
        output: What is read off, as :class:`LinearModel` describes it.
        parameters: What is uncertain, likewise.
        every_step: Whether the outputs are read after every step.
        name: What reports call the model.
        cost: The cost of one sample; measured if ``None``.
        read_history: Which history the outputs read, likewise.
        reset: What else the solver's ``update`` changes, likewise.
        check: Whether to make trial solves that check ``update``.

    Attributes:
        u: The user's solution: a Function, or a list of them for blocks.
    """

    _outputs: Outputs
    _selected: dict[str, Any]

    def __init__(
        self,
        solver: Solver,
        output: Any,
        parameters: Mapping[Any, Any],
        every_step: bool = False,
        name: str | None = None,
        cost: float | None = None,
        read_history: Any = None,
        reset: Any = (),
        check: bool = True,
    ) -> None:
        unknowns, stepping = solver.unknowns, solver.stepping
        # PETSc only queues the objects of dropped models, each of which holds a communicator.
        PETSc.garbage_cleanup(unknowns.comm)
        self._solver, self.u = solver, unknowns.parts if unknowns.is_blocked else unknowns.function
        with one_blas_thread():
            self._outputs = Outputs.bind(
                output, unknowns, len(stepping.steps) if every_step else None
            )
            self._outputs.read_history(read_history, stepping.advanced)
            forms = [source for source in self._sources() if isinstance(source, ufl.Form)]
            wholes = [*inputs_of(self._sources()), *stepping.history]
            binding = Binding(parameters, unknowns, forms, wholes)
        super().__init__(binding, stepping.starting_values, name, cost)
        solver.watch(self._sources(), checked_state(reset), check)
        self._findings = None if check and stepping.update else UpdateFindings()
        self._check_dirichlet_values()
        self._unused = self._check_parameters()
        self._geometry = Snapshot([(solver.geometry, slice(None))])
        self._selected = {}
        # A load that is switched on at a given time is so in every sample.
        same_in_all = [*self._held_fixed(), stepping.load]
        switches = switches_of(self._sources())
        self.may_jump = stepping.has_update or not all(is_among(c, same_in_all) for c in switches)
        self._check_outputs()

    def __getitem__(self, name: str) -> Self:
        """Return the model of one named output. It has derivatives and a solver of its own."""
        place_of(self.named_shapes(), name)
        if name not in self._selected:
            twin = self._selected[name] = copy.copy(self)
            twin._outputs, twin._solver = self._outputs.only(name), self._solver.fresh()
            twin._selected = {}
        return self._selected[name]

    def solve(self, theta: Array | None = None) -> Any:
        """Solve for one draw, by default zero, and leave it in the coefficients and in ``u``.

        Args:
            theta: One standard normal draw, shape ``(dimension,)``.

        Returns:
            The solution ``u``.
        """
        theta = np.zeros(self.dimension) if theta is None else check_numbers("theta", theta)
        if theta.size != self.dimension:
            raise ShapeError(f"theta must have {self.dimension} entries, not shape {theta.shape}")
        self._solver.ensure_ready(self._context)
        with Interrupts.solving(alone=self.comm.size == 1):
            self._respond(theta.ravel(), exact=True)
        self._warn_unless_repeating()
        return self.u

    def evaluate(self, theta: Array) -> Array:
        """Solve for each draw in turn."""
        self._solver.ensure_ready(self._context)
        responses = np.array([self._respond(draw) for draw in theta])
        self._warn_unless_repeating()
        return responses.reshape(-1, *self._outputs.shape)

    def prepare(self) -> None:
        """Set the solver up, unless nothing has changed, and check ``update`` once. Collective."""
        self._solver.prepare(self._context)
        if self._findings is None:
            self._findings = check_update(self._respond, self._solver, self._binding, self.name)

    def restore_on_exit(self) -> AbstractContextManager[None]:
        """Put back what ``update`` writes as well."""
        return self._solver.stepping.update.during_run(super().restore_on_exit())

    def events(self) -> Counter[Event]:
        """Return the solver's counts."""
        return self._solver.events.copy()

    def close(self) -> None:
        """Free the PETSc objects now. Collective; the model sets them up again if it is used."""
        for model in (self, *self._selected.values()):
            model._solver.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def has_steps(self) -> bool:
        """Whether its steps depend on each other or are all read, so that it has no derivatives."""
        stepping = self._solver.stepping
        several_steps = len(stepping.steps) > 1 and self._outputs.needs_all_steps
        return bool(stepping.history or stepping.has_update or several_steps)

    def differentiate(self) -> FormDerivatives:
        """Solve the nominal problem, and return its derivatives. Collective."""
        if self.has_steps:
            raise NotDifferentiableError(
                "perturbation controls are not defined for a model with history variables, an "
                "update function or outputs of several steps; use coarser meshes as controls"
            )
        self.prepare()
        return FormDerivatives(self._binding, self._solver, self._outputs, self.solve)

    def fingerprint(self) -> Fingerprint:
        """Digest the forms, and this rank's part of the mesh and of all that is held fixed."""
        solver, stepping, sources = self._solver, self._solver.stepping, self._sources()
        constants = [values_of(c) for c in self._held_fixed() if isinstance(c, fem.Constant)]
        equations: list[Any] = [
            *map(signature_of, sources),
            *constants,
            self._outputs.named_shapes(),
        ]
        equations += [np.array(stepping.steps, dtype=float), self._outputs.needs_all_steps]
        equations += self._outputs.new_history_readers
        data = [solver.unknowns.mesh.geometry.dofmaps[0], *solver.definition()]
        data += [*self._fixed_values().values, *self._binding.definition()]
        data += self._starting_values.values
        data += [part for reading in self._outputs.readings for part in reading.definition()]
        for form in (source for source in sources if isinstance(source, ufl.Form)):
            for tags in (integral.subdomain_data() for integral in form.integrals()):
                data += [getattr(tags, name, None) for name in ("indices", "values")]
        code = {"forms": digest(equations), f"data on {self.comm.size} ranks": digest(data)}
        # The libraries that solve it may have changed too.
        signature = self._binding.inputs.signature()
        return Fingerprint(signature, code, hidden_state=stepping.has_update, outside_state=True)

    def review(self) -> Review:
        """Add what the solver has found, and what is held fixed. Collective."""
        review = super().review()
        review.notes += self._solver.remarks.notes
        review.warnings += self._solver.remarks.warnings + self._solver.stepping.warnings
        review.warnings += self._unused + self._warnings_about_state()
        functions = [c for c in self._held_fixed() if isinstance(c, fem.Function)]
        values = filter(is_function, self._fixed_boundary_values(functions))
        boundary = list({id(value): value for value in values}.values())
        review.held_fixed = [function.name for function in (*functions, *boundary)]
        if review.held_fixed:
            names = ", ".join(map(describe, (*functions, *boundary)))
            review.notes.append(f"held fixed in all samples: {names}")
        if boundary and not self._parameters_reach_solution():
            review.warnings.append(
                f"no parameter changes the solution, and {describe(boundary[0])} is the same in "
                "all samples. If it was interpolated from a parameter, give its expression in "
                "dirichlet_values="
            )
        for function in self._detached(functions):
            review.warnings.append(
                f"an output reads {describe(function)}, which is the same in all samples, and not "
                "the solution. If it is a copy of the solution or was computed from it, write the "
                "output with u itself"
            )
        if not self._solver.moves_mesh and self.comm.allreduce(any(self._geometry.changes())):
            review.warnings.append(
                "the mesh has moved since the model was made, and its points, regions and fields "
                "have moved along; make the model anew to place them by their coordinates"
            )
        return review

    @property
    def _context(self) -> Context:
        return Context(self._binding, self._outputs.evaluate, self._fixed_values)

    def _respond(self, theta: Array, exact: bool = False) -> Array:
        update = self._solver.stepping.update
        if not update:
            return self._outputs.collect(self._steps(theta, exact))
        if self._solver.iterates and not update.has_finished:  # other solvers have, when tuned
            self._solver.enter_first_step(self._binding, theta)
        return update.confirmed(
            lambda: self._outputs.collect(self._steps(theta, exact)), self._solver.results()
        )

    def _warn_unless_repeating(self) -> None:
        """Tell a user who calls the model directly what a run's checks would tell."""
        if (
            self._findings is None
            and not self._solver.stepping.update.repeats
            and self.comm.rank == 0
        ):
            message = f"{self.name} gives another response when a draw is repeated. {REMEDY}"
            warn(message, stacklevel=3)

    def _steps(self, theta: Array, exact: bool = True) -> Iterator[bool]:
        self._solver.reset()
        self._binding.assign(theta)
        return self._solver.solve(self._context, None if exact else theta)

    def _equations(self) -> list[Any]:
        solver = self._solver
        return [*solver.forms, *solver.stepping.expressions, *solver.constraints.expressions]

    def _sources(self) -> list[Any]:
        return [*self._equations(), *self._outputs.sources]

    def _changed(self) -> list[Any]:
        return [*self._solver.results(), *self._solver.stepping.state()]

    def _warnings_about_state(self) -> list[str]:
        solver, stepping, unknowns = self._solver, self._solver.stepping, self._solver.unknowns
        outputs, found, fixed = (
            self._outputs,
            self._findings or UpdateFindings(),
            self._held_fixed(),
        )
        warnings = history_checks.read_in_doubt(outputs.sources_that_read(None), stepping, unknowns)
        warnings += history_checks.lagging_behind(
            outputs.sources_that_read(None, "new"), found.lagging, found.copies, unknowns
        )
        warnings += history_checks.never_updated(stepping, fixed, solver.forms)
        if not (solver.iterates or outputs.needs_all_steps):
            warnings += history_checks.never_passed_on(stepping, fixed, unknowns)
        if found.overwritten is not None:
            unread = [*found.overwritten, *stepping.update.kept()]
            read = [c for c in stepping.update.written() if not is_among(c, unread)]
            warnings += stepping.update.starting_values.warnings(among=read)
        return warnings + found.warnings

    def _parameters_reach_solution(self) -> bool:
        solver, inputs = self._solver, inputs_of(self._equations())
        return solver.stepping.has_update or any(
            is_among(c, [*inputs, *solver.stepping.history]) or solver.constraints.uses(c)
            for c in self._binding.coefficients
        )

    def _fixed_boundary_values(self, besides: Sequence[Any] = ()) -> list[Any]:
        """Return the compiled values of Dirichlet conditions that no sample changes."""
        changing = [*self._binding.coefficients, *self._changed(), *besides]
        return self._solver.constraints.value_holders_besides(changing)

    def _held_fixed(self) -> list[Any]:
        """Return the coefficients that are the same in every sample."""
        changing = [*self._binding.coefficients, *self._changed()]
        includes = self._solver.unknowns.includes
        return [c for c in inputs_of(self._sources()) if not (includes(c) or is_among(c, changing))]

    def _fixed_values(self) -> Snapshot:
        arrays = [
            *map(values_of, self._held_fixed() + self._fixed_boundary_values()),
            self._solver.unknowns.mesh.geometry.x,
        ]
        state = [values_of(c) for c in self._solver.stepping.history]
        untouched = [
            (a, i)
            for a, i in self._binding.untouched()
            if not any(np.may_share_memory(a, s) for s in state)
        ]
        return Snapshot([*((array, slice(None)) for array in arrays), *untouched])

    def _detached(self, functions: list[fem.Function]) -> list[fem.Function]:
        """Return the functions that stand in no equation, and in no output's term with ``u``."""
        terms = []
        for source in self._outputs.sources:
            is_form = isinstance(source, ufl.Form)
            terms += [ufl.Form([i]) for i in source.integrals()] if is_form else [source]
        live = [c for c in self._changed() if isinstance(c, fem.Function)]
        attached = inputs_of(self._equations())
        for inputs in (inputs_of([term]) for term in terms):
            if any(self._solver.unknowns.includes(c) or is_among(c, live) for c in inputs):
                attached += inputs
        return [f for f in functions if not is_among(f, attached)]

    def _check_parameters(self) -> list[str]:
        """Refuse parameters that cannot have an effect; return warnings where that is unsure."""
        solver, stepping, warnings = self._solver, self._solver.stepping, []
        inputs = inputs_of(self._sources())
        for i, coefficient in enumerate(self._binding.coefficients):
            if coefficient is stepping.load:
                raise ValueError(
                    "the Constant of load_steps cannot be uncertain: multiply it by another"
                )
            if solver.unknowns.includes(coefficient):
                raise ValueError(
                    "the solution cannot be uncertain itself; for an uncertain initial condition, "
                    "make the history Function a parameter"
                )
            if (
                is_among(coefficient, inputs)
                or solver.constraints.uses(coefficient)
                or stepping.has_update
            ):
                continue
            warnings.append(
                f"parameter {i}, {describe(coefficient)}, is not used by any form, Dirichlet "
                "condition or output"
            )
            if not stepping.history:
                raise ValueError(warnings[0])
        return warnings

    def _check_dirichlet_values(self) -> None:
        """Refuse a computed Dirichlet Function that has another job: only its boundary is set."""
        others = [*inputs_of(self._sources()), *self._binding.coefficients]
        for function in self._solver.constraints.computed:
            if is_among(function, [*others, *self._solver.stepping.history]):
                raise ValueError(
                    f"{describe(function)} is in dirichlet_values, so it can serve Dirichlet "
                    "conditions only; elsewhere write its expression"
                )

    def _check_outputs(self) -> None:
        """Refuse values at points, fields and extremes that nothing can change."""
        fixed = self._held_fixed()
        for reading in (reading for reading in self._outputs.readings if reading.form is None):
            inputs = inputs_of(reading.sources)
            if inputs and all(is_among(c, fixed) for c in inputs):
                raise ValueError(
                    f"an output reads {describe(inputs[0])}, which is the same in all samples: "
                    "take values of the solution u, or of a UFL expression of it, and not of a copy"
                )
