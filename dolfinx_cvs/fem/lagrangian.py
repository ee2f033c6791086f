"""The forms from which a model's derivatives are assembled.

With the residual ``F`` and an output ``J``, the Lagrangian is ``J(u, p) - F(u, p; adjoint)``, where
``p`` are the uncertain coefficients.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.check_arities import ArityMismatch

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem import forms
from dolfinx_cvs.fem.assembly import LocalForm
from dolfinx_cvs.fem.coefficients import values_of
from dolfinx_cvs.fem.numbering import Numbering
from dolfinx_cvs.fem.unknowns import Unknowns
from dolfinx_cvs.models.errors import NotDifferentiableError


@contextmanager
def _symbolically() -> Iterator[None]:
    """Report a form that UFL cannot differentiate, or FFCx cannot compile once it has."""
    try:
        yield
    except (NotImplementedError, ValueError, RuntimeError, ArityMismatch) as error:
        cause = f"{type(error).__name__}: {str(error)[:100]}"
        raise NotDifferentiableError(f"a form cannot be differentiated ({cause})") from error


def _tensor(shape: tuple[int, ...], entry: Callable[[], Any]) -> Any:
    return ufl.as_tensor([_tensor(shape[1:], entry) for _ in range(shape[0])]) if shape else entry()


class Lagrangian:
    """Assembles derivatives of the residual and of the Lagrangian. Each is compiled when needed.

    Args:
        residual: The residual.
        functionals: The outputs that are functionals.
        unknowns: The solution.
        coefficients: The uncertain Functions and Constants.
    """

    @_symbolically()
    def __init__(
        self,
        residual: ufl.Form,
        functionals: list[ufl.Form],
        unknowns: Unknowns,
        coefficients: list[Any],
    ) -> None:
        self._unknowns, self._coefficients = unknowns, coefficients
        functions = [c for c in coefficients if isinstance(c, fem.Function)]
        constants = [c for c in coefficients if isinstance(c, fem.Constant)]
        self._order = np.argsort([isinstance(c, fem.Constant) for c in coefficients], kind="stable")
        self._function_count = len(functions)
        # UFL differentiates in functions only, so on each mesh one stands in for all constants.
        self._stand_ins, replacements = list(functions), {}
        # The functionals' weights, and a switch. FFCx takes no Constant of a parent on its facets.
        self._factors = {}
        integrals = forms.total([residual, *functionals]).integrals()
        for domain in dict.fromkeys(integral.ufl_domain() for integral in integrals):
            mesh = Mesh(domain.ufl_cargo(), domain)
            self._factors[domain] = fem.Constant(mesh, np.zeros(len(functionals) + 1))
            if constants:
                packed, replacements[domain] = _packed(constants, mesh)
                self._stand_ins.append(packed)
        self._adjoint, self._solution_direction, self._directions = (
            [fem.Function(f.function_space) for f in group]
            for group in (unknowns.functions, unknowns.functions, self._stand_ins)
        )

        residual = forms.without_constants(residual, replacements)
        outputs = [
            forms.without_constants(forms.with_fixed_quadrature(form), replacements)
            for form in functionals
        ]
        lagrangian = forms.total(
            [self._weighted(o, form) for o, form in enumerate(outputs)]
            + [-forms.acting_on(residual, 0, self._adjoint)]
        )
        # One set of forms gives the gradient (switch on) or the Hessian's action (switch off).
        self._both = forms.total(
            [self._weighted(len(outputs), lagrangian), self._along(lagrangian)]
        )
        self._first = self._along(residual)

    def take_parameters(self) -> None:
        """Expand about the present values of the uncertain coefficients."""
        self._write(self._stand_ins, [values_of(c) for c in self._coefficients])

    def set_direction(self, of_solution: Array, of_coefficients: list[Array]) -> None:
        """Set the direction of the directional derivatives."""
        self._unknowns.numbering.write(of_solution, self._solution_direction)
        self._write(self._directions, of_coefficients)

    def set_adjoint(self, adjoint: Array | float, weights: Array) -> None:
        """Set the adjoint solution, and the weight of each functional."""
        self._unknowns.numbering.write(adjoint, self._adjoint)
        for factors in self._factors.values():
            factors.value[:-1] = weights

    def set_order(self, order: int) -> None:
        """Have the gradients be those of the Lagrangian (1), or of its directional derivative."""
        for factors in self._factors.values():
            factors.value[-1] = 1.0 if order == 1 else 0.0

    def gradient_in_solution(self) -> Array:
        """Return the local gradient in ``u``."""
        return self._gradients[0].assemble()

    def gradients(self) -> tuple[Array, list[Array]]:
        """Return the local gradients in ``u`` and in each coefficient."""
        in_u, *ordered = (form.assemble() for form in self._gradients)
        ordered, by_mesh = ordered[: self._function_count], ordered[self._function_count :]
        if by_mesh:
            constants = (self._coefficients[p] for p in self._order[self._function_count :])
            ends = np.cumsum([len(values_of(c)) for c in constants])
            packed = np.concatenate(by_mesh).reshape(-1, ends[-1]).sum(axis=0)
            ordered += np.split(packed, ends[:-1])
        return in_u, [ordered[i] for i in np.argsort(self._order)]

    @cached_property
    @_symbolically()
    def residual_slope(self) -> LocalForm:
        """The residual's derivative along the direction."""
        return self._unknowns.local_form(self._first)

    @cached_property
    @_symbolically()
    def residual_curvature(self) -> LocalForm:
        """Its second derivative."""
        return self._unknowns.local_form(self._along(self._first))

    @cached_property
    @_symbolically()
    def _gradients(self) -> list[LocalForm]:
        unknowns, compiler = self._unknowns, self._unknowns.compiler.for_own_forms()
        return [unknowns.local_form(unknowns.derivative(self._both, 0))] + [
            LocalForm(forms.derivative(self._both, f), Numbering([f.function_space]), compiler)
            for f in self._stand_ins
        ]

    def _weighted(self, factor: int, form: ufl.Form) -> ufl.Form:
        return ufl.Form(
            [
                i.reconstruct(integrand=self._factors[i.ufl_domain()][factor] * i.integrand())
                for i in form.integrals()
            ]
        )

    def _along(self, form: ufl.Form) -> ufl.Form:
        variables = *self._unknowns.functions, *self._stand_ins
        directions = *self._solution_direction, *self._directions
        return forms.total(forms.derivative(form, *pair) for pair in zip(variables, directions))

    def _write(self, targets: list[fem.Function], values: list[Array]) -> None:
        """Copy values by coefficient into functions laid out like the stand-ins."""
        ordered = [values[place] for place in self._order]
        for target, array in zip(targets, ordered[: self._function_count]):
            target.x.array[:] = array
        for target in targets[self._function_count :]:
            packed = np.concatenate(ordered[self._function_count :])
            target.x.array.reshape(-1, len(packed))[:] = packed


def _packed(constants: list[fem.Constant], mesh: Any) -> tuple[fem.Function, dict[Any, Any]]:
    """Return a Function with the components of all constants, and the part that is each."""
    count = sum(len(values_of(c)) for c in constants)
    packed = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (count,))))
    components = iter(range(count))
    return packed, {c: _tensor(c.ufl_shape, lambda: packed[next(components)]) for c in constants}
