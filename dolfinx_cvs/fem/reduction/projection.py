"""Projecting a linear model's forms on a basis, patch by patch."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem import forms
from dolfinx_cvs.fem.assembly import LocalForm, Patches
from dolfinx_cvs.fem.derivatives import FormDerivatives
from dolfinx_cvs.fem.reduction.basis import Basis
from dolfinx_cvs.fem.reduction.lumping import Lumping
from dolfinx_cvs.fem.separation import SeparatedForm, Variables
from dolfinx_cvs.fem.solvers.linear import LinearSolver
from dolfinx_cvs.models.capabilities import Reduction
from dolfinx_cvs.models.errors import NotReducibleError
from dolfinx_cvs.runtime.parallel import summed

# Sizes at which a closer model no longer paid for its slower samples on the papers' problems: the
# most vectors from sensitivities; the size to which the greedy search fills up, with fields and
# for a rich model or scalars alone; and the patches for each variable, with their bounds.
LARGEST_BASIS, ENRICHED_BASIS, RICH_BASIS = 40, 12, 18
PATCHES_PER_VARIABLE, RICH_PATCHES_PER_VARIABLE, PATCH_BOUNDS = 12, 30, (100, 400)


def reduced_arrays(
    solver: LinearSolver, derivatives: FormDerivatives, reduction: Reduction
) -> dict[str, Any]:
    """Return the arrays of a reduced model. Collective.

    An output functional is expanded to second order about the nominal solution, which is exact
    for linear and quadratic ones.

    Raises:
        NotReducibleError: If a form or an output cannot be projected.
    """
    if derivatives.others:
        raise NotReducibleError("an output is an extreme, or an expression at points or as a field")
    binding, u, space = derivatives.binding, solver.unknowns.function, solver.unknowns.space
    variables = Variables(binding.coefficients)
    named = dict(zip(("matrix", "load"), solver.forms)) | derivatives.functionals
    derivatives.at_nominal()
    separated = {name: SeparatedForm(form, variables, space.mesh) for name, form in named.items()}
    basis = _basis(solver, derivatives, reduction)
    test, trial = basis.test_vectors(), np.vstack([basis.vectors, basis.lifts])

    per_variable = RICH_PATCHES_PER_VARIABLE if reduction.rich else PATCHES_PER_VARIABLE
    patches = reduction.patches or int(np.clip(per_variable * binding.dimension, *PATCH_BOUNDS))
    sensitivities = [derivatives.adjoint(weights)[1] for weights in basis.output_weights()]
    lumping = Lumping(binding, space.mesh, forms.inputs_of(named.values()), sensitivities, patches)

    projector = _Projector(variables, lumping.patches, binding.comm)
    matrix, load = separated["matrix"], separated["load"]
    projector.add("matrix", matrix, LocalForm(matrix.form, space, solver.pattern), test, trial)
    projector.add("load", load, LocalForm(load.form, space), test)
    for o in derivatives.functionals:
        functional, slope = separated[o], forms.derivative(separated[o].form, u)
        curvature = LocalForm(forms.derivative(slope, u), space)
        projector.add_functional(f"constant {o}", functional)
        projector.add(f"slope {o}", functional, LocalForm(slope, space), trial)
        projector.add(f"curvature {o}", functional, curvature, trial, trial)

    arrays, slots, boundary = projector.arrays, [], basis.boundary
    for s, slot in enumerate(binding.slots):
        arrays[f"patches {s}"], arrays[f"modes {s}"] = lumping.slot_arrays(s)
        variable = variables.index(slot.coefficient, slot.component)
        slots.append(
            [variable, slot.variables.start, slot.variables.stop, boundary.of_scalar.get(s)]
        )
    for s, (_, modes, to_lifts) in boundary.of_field.items():
        arrays[f"boundary modes {s}"], arrays[f"boundary lifts {s}"] = modes, to_lifts
    for k, component in enumerate(variables.components):
        arrays[f"base {k}"] = lumping.base(*component)
    layout = {
        "dimension": binding.dimension,
        "size": len(basis.vectors),
        "patches": lumping.patches.count,
        "variables": len(variables.components),
        "slots": slots,
        "boundary fields": [[s, first] for s, (first, _, _) in boundary.of_field.items()],
        "features": projector.features,
        "functionals": list(derivatives.functionals),
    }
    return arrays | {
        "name": "reduced model",
        "shape": np.array(derivatives.shape, dtype=int),
        "layout": json.dumps(layout),
        "value": derivatives.value,
        "nominal": basis.coefficients(derivatives.solution),
        "points": summed(binding.comm, (derivatives.rows @ trial.T).T),
    }


def _basis(solver: LinearSolver, derivatives: FormDerivatives, reduction: Reduction) -> Basis:
    basis, size = Basis(solver, derivatives), reduction.size
    order = 0 if reduction.basis == "greedy" else reduction.order
    basis.add_sensitivities(order, reduction.adjoint, size or LARGEST_BASIS)
    if reduction.basis != "sensitivity":
        # Without patches a larger system costs little, and strong scalar contrasts need it.
        has_fields = any(slot.is_field for slot in derivatives.binding.slots)
        basis.add_greedy(
            size or (ENRICHED_BASIS if has_fields and not reduction.rich else RICH_BASIS)
        )
    return basis


class _Projector:
    """Collects, for each feature of each form, its reduced array on each patch."""

    def __init__(self, variables: Variables, patches: Patches, comm: Any) -> None:
        self._variables, self._patches, self._comm = variables, patches, comm
        self.arrays: dict[str, Any] = {}
        self.features: dict[str, list[Any]] = {}

    def add(
        self,
        name: str,
        separated: SeparatedForm,
        local: LocalForm,
        test: Array,
        trial: Array | None = None,
    ) -> None:
        if local.form.empty():
            return
        test, trial = test.T.copy(), None if trial is None else trial.T.copy()
        for q, feature in enumerate(separated.features):
            if self._variables.is_spatial(feature):
                parts = self._patches.split(local, separated, q)
            else:
                separated.select(q, slice(None))
                parts = sparse.csc_array(local.assemble()[:, None])
            self._keep(
                name,
                feature,
                parts.T @ test if trial is None else _project_matrices(parts, local, test, trial),
            )

    def add_functional(self, name: str, separated: SeparatedForm) -> None:
        weights = separated.weights
        by_cell = LocalForm(forms.derivative(separated.form, weights), weights.function_space)
        values = by_cell.assemble().reshape(len(separated.rows), weights.ufl_shape[0])[
            separated.rows
        ]
        for feature, column in zip(separated.features, values.T):
            sums = np.bincount(self._patches.of_cell, column, self._patches.count)
            spatial = self._variables.is_spatial(feature)
            self._keep(name, feature, sums[:, None] if spatial else sums.sum().reshape(1, 1))

    def _keep(self, name: str, feature: Any, local: Array) -> None:
        array = summed(self._comm, local)
        if array.any() or name == "matrix":
            features = self.features.setdefault(name, [])
            self.arrays[f"{name} {len(features)}"] = array
            features.append(feature)


def _project_matrices(
    parts: sparse.csc_array, local: LocalForm, test: Array, trial: Array
) -> Array:
    """Return ``test.T @ A @ trial``, flattened, for the matrix ``A`` in each column."""
    assert local.pattern is not None
    reduced = np.zeros((parts.shape[1], test.shape[1] * trial.shape[1]))
    for patch in range(parts.shape[1]):
        span = slice(*parts.indptr[patch : patch + 2])
        places = parts.indices[span]
        rows, compact = np.unique(local.pattern.rows[places], return_inverse=True)
        entries = parts.data[span], (compact, local.pattern.columns[places])
        matrix = sparse.csr_array(entries, shape=(len(rows), len(trial)))
        reduced[patch] = (test[rows].T @ (matrix @ trial)).ravel()
    return reduced
