"""Projecting a linear model's forms on a basis, patch by patch."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem import forms
from dolfinx_cvs.fem.assembly import LocalForm, Patches
from dolfinx_cvs.fem.derivatives import Derivatives
from dolfinx_cvs.fem.linear import LinearModel
from dolfinx_cvs.fem.reduction.basis import Basis
from dolfinx_cvs.fem.reduction.lumping import Lumping
from dolfinx_cvs.fem.separation import SeparatedForm
from dolfinx_cvs.runtime.parallel import summed


def separate(model: LinearModel) -> dict[Any, SeparatedForm]:
    """Separate the operator, the load and each output functional.

    Raises:
        NotSeparableError: If one of them cannot be separated.
    """
    named = dict(zip(("matrix", "load"), model._forms)) | model._outputs.forms
    mesh = model.u.function_space.mesh
    return {name: SeparatedForm(form, model._variables, mesh) for name, form in named.items()}


def project(
    model: LinearModel,
    derivatives: Derivatives,
    separated: dict[Any, SeparatedForm],
    basis: Basis,
    patches: int,
) -> dict[str, Any]:
    """Return the arrays of a :class:`ReducedModel`.

    An output functional is expanded to second order about the nominal solution, which is exact
    for linear and quadratic ones.
    """
    test, trial = basis.test_vectors(), np.vstack([basis.vectors, basis.lifts])
    lumping = Lumping(model, [derivatives.adjoint(w)[1] for w in basis.output_weights()], patches)
    projector = _Projector(model, lumping.patches)
    space = model.u.function_space
    projector.add(
        "matrix",
        separated["matrix"],
        LocalForm(separated["matrix"].form, space, model._pattern),
        test,
        trial,
    )
    projector.add("load", separated["load"], LocalForm(separated["load"].form, space), test)
    for o in model._outputs.forms:
        functional = separated[o]
        slope = forms.derivative(functional.form, model.u)
        projector.add_functional(f"constant {o}", functional)
        projector.add(f"slope {o}", functional, LocalForm(slope, space), trial)
        projector.add(
            f"curvature {o}",
            functional,
            LocalForm(forms.derivative(slope, model.u), space),
            trial,
            trial,
        )

    arrays, slots = projector.arrays, []
    for s, slot in enumerate(model._parameters.slots):
        arrays[f"patches {s}"], arrays[f"modes {s}"] = lumping.slot_arrays(s)
        variable = model._variables.index(
            slot.coefficient, int(slot.entries[0]) if slot.coefficient.ufl_shape else 0
        )
        slots.append(
            [variable, slot.variables.start, slot.variables.stop, basis.lift_of_slot.get(s)]
        )
    for k, component in enumerate(model._variables.components):
        arrays[f"base {k}"] = lumping.base(*component)
    layout = {
        "dimension": model.dimension,
        "size": len(basis.vectors),
        "patches": lumping.patches.count,
        "variables": len(model._variables.components),
        "slots": slots,
        "features": projector.features,
        "functionals": list(model._outputs.forms),
    }
    return arrays | {
        "layout": json.dumps(layout),
        "value": derivatives.value,
        "nominal": basis.coefficients(derivatives.solution),
        "points": summed(model.comm, (model._outputs.matrix @ trial.T).T),
    }


class _Projector:
    """Collects, for each feature of each form, its reduced array on each patch."""

    def __init__(self, model: LinearModel, patches: Patches) -> None:
        self._model, self._patches = model, patches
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
            if self._model._variables.is_spatial(feature):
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
            spatial = self._model._variables.is_spatial(feature)
            self._keep(name, feature, sums[:, None] if spatial else sums.sum().reshape(1, 1))

    def _keep(self, name: str, feature: Any, local: Array) -> None:
        array = summed(self._model.comm, local)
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
