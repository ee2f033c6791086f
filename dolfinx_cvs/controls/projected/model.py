"""A reduced-order model: plain arrays, evaluated in batches at a cost independent of the mesh."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.controls.perturbation import ArrayModel
from dolfinx_cvs.inputs import features
from dolfinx_cvs.inputs.marginals import Marginal

CACHE_VALUES = 2**17  # a megabyte, which stays in a core's own cache


class ReducedModel(ArrayModel):
    """The projection of a linear model on a small basis.

    The solution is a combination of basis vectors, with unknown coefficients, and of lifts of the
    Dirichlet values, with known ones. Each reduced operator is a sum over features and patches of
    cells of a feature's value times a stored array.

    Args:
        arrays: As made by the model's ``project``.
        transforms: The map to physical values of each of the model's random inputs.

    Attributes:
        size: The number of basis vectors.
        patches: The number of patches of cells on which fields are evaluated.
    """

    nominal_cost = 1e-3  # about the median over the papers' problems
    oversampling = 200  # at that cost, a fifth of the solves' time

    def __init__(self, arrays: Mapping[str, Any], transforms: Sequence[Marginal]) -> None:
        self._layout = json.loads(str(arrays["layout"]))
        self._transforms = transforms
        super().__init__(arrays, self._layout["dimension"])
        self.size: int = self._layout["size"]
        self.patches: int = self._layout["patches"]
        self._width = len(self.arrays["nominal"])
        # Once glibc has freed a block this large, it keeps smaller ones instead of unmapping them.
        # Otherwise every temporary array faults its pages in anew, which doubles a sample's cost.
        np.empty(16 * CACHE_VALUES)

    def evaluate(self, theta: Array) -> Array:
        """Solve the reduced systems, in blocks that stay in the processor's cache."""
        step = max(CACHE_VALUES // (self._width**2 + self.patches), 16)
        with np.errstate(all="ignore"):
            blocks = [self._block(theta[i : i + step]) for i in range(0, len(theta), step)]
        response = np.concatenate(blocks) if blocks else np.empty((0, len(self.arrays["value"])))
        # Any function of the draw is a valid control, so a failed system need not stop the run.
        response = np.where(np.isfinite(response), response, self.arrays["value"])
        return response.reshape(len(theta), *self._shape)

    def _block(self, theta: Array) -> Array:
        variables, boundary = self._coefficients(theta)

        def operator(name: str) -> Array | None:
            total = None
            for q, feature in enumerate(self._layout["features"].get(name, ())):
                array = self.arrays[f"{name} {q}"]
                weights = np.broadcast_to(
                    features.evaluate(feature, variables), (len(theta), len(array))
                )
                part = weights * array if len(array) == 1 else weights @ array
                total = part if total is None else np.add(total, part, out=total)
            return total

        matrix = np.asarray(operator("matrix")).reshape(len(theta), self.size, self._width)
        rhs = -np.einsum("brl,bl->br", matrix[:, :, self.size :], boundary)
        if (load := operator("load")) is not None:
            rhs += load
        try:
            free = np.linalg.solve(matrix[:, :, : self.size], rhs[..., None])[..., 0]
        except np.linalg.LinAlgError:
            if len(theta) > 1:
                return np.concatenate([self._block(draw[None]) for draw in theta])
            free = np.full_like(rhs, np.nan)
        solution = np.concatenate([free, boundary], axis=1)
        response = solution @ self.arrays["points"]
        change = solution - self.arrays["nominal"]
        for o in self._layout["functionals"]:
            if (constant := operator(f"constant {o}")) is not None:
                response[:, o] = constant[:, 0]
            if (slope := operator(f"slope {o}")) is not None:
                response[:, o] += np.einsum("bi,bi->b", slope, change)
            if (curvature := operator(f"curvature {o}")) is not None:
                image = np.einsum(
                    "bij,bj->bi", curvature.reshape(len(theta), self._width, -1), change
                )
                response[:, o] += np.einsum("bi,bi->b", image, change) / 2
        return np.asarray(response)

    def _coefficients(self, theta: Array) -> tuple[list[Array], Array]:
        """Return each variable's value on the patches, and the coefficients of the lifts."""
        variables = [self.arrays[f"base {k}"][None] for k in range(self._layout["variables"])]
        boundary = np.ones((len(theta), self._width - self.size))
        for s, (k, start, stop, lift) in enumerate(self._layout["slots"]):
            values = self._transforms[s](theta[:, start:stop] @ self.arrays[f"modes {s}"])
            where = self.arrays[f"patches {s}"]
            if lift is not None:
                boundary[:, lift] = values[:, 0]
            if len(where) == variables[k].shape[1]:
                variables[k] = values
            else:
                variables[k] = np.broadcast_to(
                    variables[k], (len(theta), variables[k].shape[1])
                ).copy()
                variables[k][:, where] = values
        for s, first in self._layout.get("boundary fields", ()):
            _, start, stop, _ = self._layout["slots"][s]
            values = self._transforms[s](theta[:, start:stop] @ self.arrays[f"boundary modes {s}"])
            lifts = values @ self.arrays[f"boundary lifts {s}"]
            boundary[:, first : first + lifts.shape[1]] = lifts
        return variables, boundary
