"""Reducing a model's outputs, each as far as it allows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from scipy import sparse

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem import forms
from dolfinx_cvs.fem.binding.binding import Binding
from dolfinx_cvs.fem.coefficients import is_among
from dolfinx_cvs.fem.derivatives import FormDerivatives
from dolfinx_cvs.fem.outputs.collection import Outputs
from dolfinx_cvs.fem.outputs.reading import Pointwise, Reading
from dolfinx_cvs.fem.reduction.pointwise import ReducedExpression
from dolfinx_cvs.fem.reduction.projector import Projector
from dolfinx_cvs.fem.separation import SeparatedForm, Variables
from dolfinx_cvs.fem.unknowns import Unknowns
from dolfinx_cvs.models.errors import NotReducibleError
from dolfinx_cvs.runtime.parallel import summed


@dataclass
class _Output:
    """A reading, its first place in the response, and what is reduced of it, if anything."""

    reading: Reading
    place: int
    reduced: sparse.csr_array | SeparatedForm | ReducedExpression | None


class OutputReduction:
    """Sorts the outputs into linear ones, functionals, expressions and the rest. Collective.

    Args:
        outputs: The model's outputs.
        binding: Its parameters.
        unknowns: Its solution.
        history: The Functions that pass from one step to the next.
        stepped: Whatever else changes from step to step.

    Attributes:
        forms: The functionals that are reduced.
        causes: Why each of the rest is not.

    Raises:
        NotReducibleError: If no output can be reduced.
    """

    def __init__(
        self,
        outputs: Outputs,
        binding: Binding,
        unknowns: Unknowns,
        history: Sequence[Any] = (),
        stepped: Sequence[Any] = (),
    ) -> None:
        self._binding, self._unknowns, self._every_step = binding, unknowns, outputs.every_step
        self.forms: list[ufl.Form] = []
        self.causes: list[str] = []
        self._outputs, place = list[_Output](), 0
        for reading in outputs.readings:
            changing = [*history, *(stepped if outputs.every_step or reading.over_steps else ())]
            try:
                self._outputs.append(_Output(reading, place, self._reduced(reading, changing)))
            except NotReducibleError as error:
                self._outputs.append(_Output(reading, place, None))
                self.causes.append(str(error))
            place += reading.size
        if len(self.causes) == len(self._outputs):
            raise NotReducibleError(self.causes[0])

    @property
    def has_peaks(self) -> bool:
        """Whether any output needs to :meth:`observe` some draws."""
        return any(
            o.reading.pick and isinstance(o.reduced, ReducedExpression) for o in self._outputs
        )

    def observe(self, is_last: bool = True) -> None:
        """Show the extremes the present step of a draw."""
        for output in self._outputs:
            wanted = is_last or self._every_step or output.reading.over_steps
            if wanted and isinstance(output.reduced, ReducedExpression):
                output.reduced.observe(is_last)

    def project(
        self, projector: Projector, trial: Array, derivatives: FormDerivatives | None = None
    ) -> dict[str, Any]:
        """Add the arrays to the projector's, and return the entries of the layout.

        The coefficients must hold the nominal solution, about which functionals are expanded to
        second order. With ``derivatives``, all that is not reduced exactly gets its true gradient.
        """
        layout: dict[str, Any] = {"functionals": [], "expressions": [], "picks": []}
        points, offsets, gradients, start = [], [], dict[int, Array](), 0
        for output in self._outputs:
            reading, reduced, pick = output.reading, output.reduced, output.reading.pick
            offset, gradient = np.zeros((reading.searched or reading).size), None
            if isinstance(reduced, ReducedExpression):
                reduced.narrow(self._every_step)
                entry, arrays = reduced.project(f"expression {start}", trial)
                offset = np.zeros(len(reduced.values()))
                layout["expressions"].append(entry | {"start": start, "stop": start + len(offset)})
                projector.arrays |= arrays
                gradient = derivatives.along_tangents(reduced.values) if derivatives else None
            elif isinstance(reduced, SeparatedForm):
                self._project_functional(projector, start, reduced, trial)
                layout["functionals"].append(start)
            elif reduced is None:
                offset, pick = reading.evaluate(), None
                if derivatives:
                    gradient = derivatives.gradient[output.place : output.place + reading.size]
            points.append(
                summed(self._binding.comm, (reduced @ trial.T).T)
                if isinstance(reduced, sparse.csr_array)
                else np.zeros((len(trial), len(offset)))
            )
            if gradient is not None:
                gradients |= dict(enumerate(gradient, start))
            over_steps = bool(pick and reading.over_steps)
            layout["picks"].append([start, start + len(offset), pick and pick.__name__, over_steps])
            offsets.append(offset)
            start += len(offset)
        projector.arrays |= {"points": np.hstack(points), "offsets": np.concatenate(offsets)}
        if gradients:
            projector.arrays["corrected"] = np.array(list(gradients))
            projector.arrays["gradient"] = np.array(list(gradients.values()))
        return layout

    def _reduced(
        self, reading: Reading, changing: list[Any]
    ) -> sparse.csr_array | SeparatedForm | ReducedExpression:
        inner, binding, unknowns = reading.searched or reading, self._binding, self._unknowns
        if any(is_among(c, changing) for c in forms.inputs_of(inner.sources)):
            raise NotReducibleError("an output reads the history, or data that change in time")
        if (rows := inner.rows()) is not None:
            return rows
        if inner.form is not None:
            variables = Variables(binding.coefficients)
            separated = SeparatedForm(inner.form, variables, unknowns.mesh)
            self.forms.append(inner.form)
            return separated
        if not isinstance(inner, Pointwise):
            raise NotReducibleError("an output is neither a functional nor a value at points")
        return ReducedExpression(inner, binding, unknowns, reading.pick)

    def _project_functional(
        self, projector: Projector, place: int, functional: SeparatedForm, trial: Array
    ) -> None:
        unknowns = self._unknowns
        slope = unknowns.derivative(functional.form, 0)
        curvature = unknowns.local_form(unknowns.derivative(slope, 1))
        projector.add_functional(f"constant {place}", functional)
        projector.add(f"slope {place}", functional, unknowns.local_form(slope), trial)
        projector.add(f"curvature {place}", functional, curvature, trial, trial)
