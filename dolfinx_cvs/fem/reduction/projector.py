"""Projecting forms on a basis, patch by patch."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem import forms
from dolfinx_cvs.fem.assembly import LocalForm
from dolfinx_cvs.fem.binding.binding import Binding
from dolfinx_cvs.fem.numbering import Numbering
from dolfinx_cvs.fem.reduction.lumping import Lumping
from dolfinx_cvs.fem.separation import SeparatedForm, Variables
from dolfinx_cvs.fem.unknowns import Unknowns
from dolfinx_cvs.models.capabilities import Reduction
from dolfinx_cvs.runtime.parallel import summed

# For each variable, with their bounds. More no longer paid on the papers' problems.
PATCHES_PER_VARIABLE, RICH_PATCHES_PER_VARIABLE, PATCH_BOUNDS = 12, 30, (100, 400)


class Projector:
    """Collects, for each feature of each form, its reduced array on each patch. Collective.

    Args:
        binding: The parameters, which must have their nominal values.
        unknowns: The solution.
        variables: What the features refer to.
        in_forms: The coefficients that the forms hold.
        sensitivities: For each output of interest, its local gradient in each coefficient.
        reduction: Gives the number of patches.

    Attributes:
        arrays: All that has been collected.
    """

    def __init__(
        self,
        binding: Binding,
        unknowns: Unknowns,
        variables: Variables,
        in_forms: list[Any],
        sensitivities: list[list[Array]],
        reduction: Reduction,
    ) -> None:
        self._binding, self._variables = binding, variables
        self._compiler = unknowns.compiler.for_own_forms()
        each = RICH_PATCHES_PER_VARIABLE if reduction.rich else PATCHES_PER_VARIABLE
        count = reduction.patches or int(np.clip(each * binding.dimension, *PATCH_BOUNDS))
        lumping = Lumping(binding, unknowns.mesh, in_forms, sensitivities, count)
        self._patches, self._features = lumping.patches, dict[str, list[Any]]()
        self.arrays: dict[str, Any] = {}
        for s in range(len(binding.slots)):
            self.arrays[f"patches {s}"], self.arrays[f"modes {s}"] = lumping.slot_arrays(s)
        for k, component in enumerate(variables.components):
            self.arrays[f"base {k}"] = lumping.base(*component)

    def parts(
        self, separated: SeparatedForm, local: LocalForm, test: Array, trial: Array | None = None
    ) -> list[Array]:
        """Return each feature's part of a form that is, or is derived from, a separated one."""
        if local.form.empty():
            return []
        test, trial, arrays = test.T.copy(), None if trial is None else trial.T.copy(), []
        for q, feature in enumerate(separated.features):
            if self._variables.is_spatial(feature):
                parts = self._patches.split(local, separated, q)
            else:
                separated.select(q, slice(None))
                parts = sparse.csc_array(local.assemble()[:, None])
            own = parts.T @ test if trial is None else _project_matrices(parts, local, test, trial)
            arrays.append(summed(self._binding.comm, own))
        return arrays

    def add(
        self,
        name: str,
        separated: SeparatedForm,
        local: LocalForm,
        test: Array,
        trial: Array | None = None,
    ) -> None:
        """Keep those parts under a name."""
        for feature, array in zip(separated.features, self.parts(separated, local, test, trial)):
            self.keep(name, feature, array)

    def add_functional(self, name: str, separated: SeparatedForm) -> None:
        """Keep the parts of a functional's present value."""
        values = self._by_weight(separated, separated.weights)[separated.rows]
        if separated.vertex_weights is not None:  # its features are not spatial: any cell will do
            values[:1] += self._by_weight(separated, separated.vertex_weights).sum(axis=0)
        for feature, column in zip(separated.features, values.T):
            sums = np.bincount(self._patches.of_cell, column, self._patches.count)
            spatial = self._variables.is_spatial(feature)
            local = sums[:, None] if spatial else sums.sum().reshape(1, 1)
            self.keep(name, feature, summed(self._binding.comm, local))

    def _by_weight(self, separated: SeparatedForm, weights: fem.Function) -> Array:
        """Return what each node of some weights adds to a functional, for each feature."""
        slope, space = forms.derivative(separated.form, weights), weights.function_space
        local = LocalForm(slope, Numbering([space]), self._compiler)
        return local.assemble().reshape(-1, weights.ufl_shape[0])

    def keep(self, name: str, feature: Any, array: Array) -> None:
        """Keep one part, unless it is zero."""
        if array.any() or name == "matrix":
            features = self._features.setdefault(name, [])
            self.arrays[f"{name} {len(features)}"] = array
            features.append(feature)

    def finish(
        self, arrays: dict[str, Any], layout: dict[str, Any], lifts: Mapping[int, int] | None = None
    ) -> dict[str, Any]:
        """Return all arrays of the reduced model, given the lift that some inputs multiply."""
        slots = [
            [
                self._variables.index(slot.coefficient, slot.component),
                slot.variables.start,
                slot.variables.stop,
                (lifts or {}).get(s),
            ]
            for s, slot in enumerate(self._binding.slots)
        ]
        layout = layout | {
            "dimension": self._binding.dimension,
            "patches": self._patches.count,
            "variables": len(self._variables.components),
            "slots": slots,
            "features": self._features,
        }
        return self.arrays | arrays | {"name": "reduced model", "layout": json.dumps(layout)}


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
