"""Projecting a static linear model on a basis."""

from __future__ import annotations

from typing import Any

import numpy as np

from dolfinx_cvs.fem import forms
from dolfinx_cvs.fem.derivatives import FormDerivatives
from dolfinx_cvs.fem.outputs.collection import Outputs
from dolfinx_cvs.fem.reduction.outputs import OutputReduction
from dolfinx_cvs.fem.reduction.projector import Projector
from dolfinx_cvs.fem.reduction.sensitivities import StaticBasis
from dolfinx_cvs.fem.separation import SeparatedForm, Variables
from dolfinx_cvs.fem.solvers.linear import LinearSolver
from dolfinx_cvs.inputs.draws import RandomDraws
from dolfinx_cvs.models.capabilities import Reduction

# Sizes at which a closer model no longer paid for its slower samples on the papers' problems: the
# most vectors from sensitivities; and the size to which the greedy search fills up, with fields
# and for a rich model or scalars alone.
LARGEST_BASIS, ENRICHED_BASIS, RICH_BASIS = 40, 12, 18
# Draws for a greedy step: each costs an assembly, and more hardly find worse ones. The second
# number is for a short run, of which the first would make up a fifth.
CANDIDATES, FEW_CANDIDATES = 8, 3
PEAK_DRAWS = 24  # linearised ones, which give each point's spread to a seventh


def reduced_arrays(
    solver: LinearSolver, outputs: Outputs, derivatives: FormDerivatives, reduction: Reduction
) -> dict[str, Any]:
    """Return the arrays of a reduced model. Collective.

    Raises:
        NotReducibleError: If a form, or every output, cannot be projected.
    """
    binding, unknowns = derivatives.binding, solver.unknowns
    variables = Variables(binding.coefficients)
    derivatives.at_nominal()
    matrix, load = (SeparatedForm(form, variables, unknowns.mesh) for form in solver.forms)
    reduced = OutputReduction(outputs, binding, unknowns)
    if reduced.has_peaks:
        theta = RandomDraws(0, "peaks", binding.dimension)(0, PEAK_DRAWS)
        derivatives.linearised(theta, reduced.observe)
    basis = _basis(solver, derivatives, reduction)
    test = basis.test_vectors(derivatives.at_nominal())
    trial, boundary = np.vstack([basis.vectors, basis.lifts]), basis.boundary

    sensitivities = [derivatives.adjoint(weights)[1] for weights in basis.output_weights()]
    in_forms = forms.inputs_of([*solver.forms, *reduced.forms])
    projector = Projector(binding, unknowns, variables, in_forms, sensitivities, reduction)
    projector.add("matrix", matrix, unknowns.local_form(matrix.form, solver.pattern), test, trial)
    projector.add("load", load, unknowns.local_form(load.form), test)
    layout = reduced.project(projector, trial, derivatives)

    arrays = {"value": derivatives.value, "shape": np.array(derivatives.shape, dtype=int)}
    arrays["nominal"] = basis.coefficients(derivatives.solution)
    for s, (_, modes, to_lifts) in boundary.of_field.items():
        arrays[f"boundary modes {s}"], arrays[f"boundary lifts {s}"] = modes, to_lifts
    layout["boundary fields"] = [[s, first] for s, (first, _, _) in boundary.of_field.items()]
    layout |= {"size": len(basis.vectors), "causes": reduced.causes}
    return projector.finish(arrays, layout, boundary.of_scalar)


def _basis(solver: LinearSolver, derivatives: FormDerivatives, reduction: Reduction) -> StaticBasis:
    basis, size = StaticBasis(solver, derivatives), reduction.size
    order = 0 if reduction.basis == "greedy" else reduction.order
    basis.add_sensitivities(order, reduction.adjoint, size or LARGEST_BASIS)
    if reduction.basis != "sensitivity":
        # Without patches a larger system costs little, and strong scalar contrasts need it.
        has_fields = any(slot.is_field for slot in derivatives.binding.slots)
        size = size or (ENRICHED_BASIS if has_fields and not reduction.rich else RICH_BASIS)
        basis.add_greedy(size, FEW_CANDIDATES if reduction.quick else CANDIDATES, reduction.reaches)
    return basis
