"""The model of a linear variational problem."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.assembly import LocalForm, MappedForm, Pattern
from dolfinx_cvs.fem.base import FiniteElementModel, checked_form
from dolfinx_cvs.fem.coefficients import Snapshot
from dolfinx_cvs.fem.forms import inputs_of, is_part_of, total, with_fixed_quadrature
from dolfinx_cvs.fem.meshes import cell_counts
from dolfinx_cvs.fem.separation import NotSeparableError, SeparatedForm, Variables
from dolfinx_cvs.fem.solvers.petsc import checked_options
from dolfinx_cvs.fem.solvers.system import LinearSystem
from dolfinx_cvs.fem.solvers.tuning import Trial, check_uniqueness, suits_native_factors, tune
from dolfinx_cvs.inputs.draws import RandomDraws
from dolfinx_cvs.runtime.threads import one_blas_thread

LARGEST_MAP = 30_000_000
MOST_MAPPED_FEATURES = 12


class LinearModel(FiniteElementModel):
    """The solution of ``a(u, v) = L(v)`` as a function of uncertain coefficients.

    The mesh's communicator decides which ranks solve each sample together. The model writes into
    the user's own ``u`` and parameters. A call leaves its last draw in them; a run puts their
    values back.

    Args:
        a: The bilinear UFL form.
        L: The linear UFL form.
        u: The function that receives the solution.
        output: A UFL functional of ``u``, a :class:`PointValue`, a :class:`FieldValue` or ``u``
            itself. A list of them gives a vector response.
        parameters: Maps each uncertain coefficient to its law. A ``Constant`` takes a SciPy
            distribution, or a list with a distribution or number for each component. A scalar
            ``Function`` takes a :class:`RandomField`, a distribution, or a list of
            :class:`Region`. Each may stand in ``a``, ``L``, a Dirichlet value or the output.
        bcs: The Dirichlet conditions.
        petsc_options: Options for the KSP, whose ``ksp_rtol`` defaults to 1e-12. Without any,
            the solver is chosen by trial.
        name: What reports call the model.
        cost: The cost of one solve; measured if ``None``.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        *,
        u: fem.Function,
        output: Any,
        parameters: Mapping[Any, Any],
        bcs: Sequence[fem.DirichletBC] = (),
        petsc_options: Mapping[str, Any] | None = None,
        name: str | None = None,
        cost: float | None = None,
    ) -> None:
        self._forms = checked_form("a", a, 2, u), checked_form("L", L, 1, u)
        if any(is_part_of(other, u) for other in inputs_of(self._forms)):
            raise ValueError("a and L must not contain the solution u: use NonlinearModel")
        super().__init__(self._forms, u, output, parameters, bcs, name, cost)
        self._options = checked_options(petsc_options)
        self._kernels = [LocalForm(form, u.function_space) for form in self._forms]
        assert self._kernels[0].pattern is not None
        self._pattern: Pattern = self._kernels[0].pattern
        self._assemblers: list[LocalForm | MappedForm] = list(self._kernels)
        self._variables = Variables(self._parameters.coefficients)
        self._system: LinearSystem | None = None
        self._tuned_for: Snapshot | None = None
        fixed, rows, columns = self._constraints.fixed, self._pattern.rows, self._pattern.columns
        places = np.flatnonzero(fixed[columns] & ~fixed[rows])
        self._coupling = places, rows[places], columns[places]

    @property
    def solver(self) -> str:
        """How samples are assembled and solved, in words."""
        with self.restore_on_exit():
            self._ensure_solver()
        assembly = "a sparse map" if isinstance(self._assemblers[0], MappedForm) else "kernels"
        return f"assembly by {assembly}, solves by {self._ready.strategy.name}"

    def prepare(self) -> None:
        """Precompute the assembly and choose the solver, unless nothing has changed. Collective."""
        if self._system is not None and self._is_tuned():
            return
        self.close()
        with one_blas_thread():
            self._assign(RandomDraws(0, "assembly", self.dimension)(0, 1)[0])
            self._assemblers = [self._mapped(kernel) or kernel for kernel in self._kernels]
            nominal = self._trial(np.zeros(self.dimension))
            space, fixed = self.u.function_space, self._constraints.fixed
            renumber = not self._options and suits_native_factors(space)
            system = LinearSystem(space, self._pattern, fixed, nominal.entries, renumber)
            smooth = self._parameters.without_remainders
            try:
                self._start = tune(system, nominal, self._trial, smooth, self._options)
                self._solver_warnings = check_uniqueness(system, nominal)
            except Exception:
                system.destroy()
                raise
            self._system, self._tuned_for = system, self._fixed_values()

    def close(self) -> None:
        """Free the PETSc objects now. Collective; the model sets them up again if it is used."""
        if self._system is not None:
            self._system.destroy()
            self._system = None

    @property
    def _ready(self) -> LinearSystem:
        assert self._system is not None
        return self._system

    def _is_tuned(self) -> bool:
        return self._tuned_for is not None and self._true_on_all_ranks(
            not any(self._tuned_for.changes())
        )

    def _ensure_solver(self) -> None:
        if self._system is None:
            self.prepare()
        elif self._tuned_for is not None and not self._is_tuned():
            # The user may change it before every call, so tuning anew is left to the next run.
            self._assemblers, self._start, self._tuned_for = list(self._kernels), None, None
            self._system.distrust_trials()

    def _true_on_all_ranks(self, condition: bool) -> bool:
        return condition if self.comm.size == 1 else bool(self.comm.allreduce(condition, MPI.LAND))

    def _mapped(self, kernel: LocalForm) -> MappedForm | None:
        """Return a sparse map in place of a kernel, if there is one and it gives the same."""
        space, form = kernel.space, kernel.form
        if form.empty():
            return None
        uncertain = (c for c in form.coefficients() if self._variables.index(c) is not None)
        if any(c.function_space.dofmap.list.shape[1] > 1 for c in uncertain):  # not cell-wise
            return None
        try:
            separated = SeparatedForm(form, self._variables, space.mesh)
        except NotSeparableError:
            return None
        per_cell = space.element.space_dimension ** len(form.arguments())
        spatial = sum(map(self._variables.is_spatial, separated.features))
        fits = self._true_on_all_ranks(
            cell_counts(space.mesh)[1] * per_cell * spatial <= LARGEST_MAP
        )
        if not fits or len(separated.features) > MOST_MAPPED_FEATURES:
            return None
        local = LocalForm(separated.form, space, kernel.pattern)
        mapped = MappedForm(separated, local, self._variables)
        truth = kernel.assemble()
        rows = np.zeros(len(self._constraints.fixed))
        np.maximum.at(rows, kernel.rows, np.abs(truth))
        scale = rows[kernel.rows] if kernel.pattern else rows.max(initial=0.0)
        with np.errstate(invalid="ignore"):
            same = bool((np.abs(mapped.assemble() - truth) <= 1e-12 * scale).all())
        return mapped if self._true_on_all_ranks(same) else None

    def _assemble(self) -> tuple[Array, Array, Array]:
        """Return the local matrix entries, the load less the lifting, and the Dirichlet values."""
        entries, load = (assembler.assemble() for assembler in self._assemblers)
        boundary = self._constraints.values()
        if boundary.any():
            places, rows, columns = self._coupling
            load -= np.bincount(rows, entries[places] * boundary[columns], len(load))
        return entries, load, boundary

    def _trial(self, theta: Array) -> Trial:
        self._assign(theta)
        entries, load, boundary = self._assemble()
        return Trial(theta, entries, load, partial(self._outputs_at, theta, boundary))

    def _outputs_at(self, theta: Array, boundary: Array, free: Array) -> Array:
        self._assign(theta)
        self.u.x.array[:] = free + boundary
        return self._outputs.evaluate()

    def _respond(self, exact: bool = False) -> Array:
        entries, load, boundary = self._assemble()
        self._ready.load(entries)
        guess = None if exact or self._start is None else self._start(self._theta)
        np.add(self._ready.solve(load, guess=guess), boundary, out=self.u.x.array)
        return self._outputs.evaluate()

    def _residual(self) -> ufl.Form:
        a, load = (with_fixed_quadrature(form) for form in self._forms)
        return total([ufl.replace(a, {a.arguments()[1]: self.u}), -load])

    def _linearised(self) -> LinearSystem:
        self.prepare()
        self.solve()
        return self._ready
