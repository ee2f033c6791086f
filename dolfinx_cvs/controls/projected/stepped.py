"""The reduced model of a time loop."""

from __future__ import annotations

from functools import partial

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.controls.projected.model import ReducedModel


class SteppedModel(ReducedModel):
    """Takes the full model's steps on a small basis, with one inverse for each draw.

    The history has a basis of its own. Its first value and the Dirichlet values are linear in
    their *drivers*: the physical values of scalars, and the leading variables of fields.
    """

    nominal_cost = 3e-3  # as for a heat equation of a thousand unknowns

    def _block(self, theta: Array) -> Array:
        arrays, layout, count = self.arrays, self._layout, len(theta)
        variables = self._coefficients(theta)[0]
        operator = partial(self._operator, variables, count)
        matrix = np.asarray(operator("matrix")).reshape(count, self.size, self._width)
        parts = [-matrix[:, :, self.size :]]
        for h, size in enumerate(layout["history"]):
            part = operator(f"history {h}")
            shape = count, self.size, size
            parts.append(np.zeros(shape) if part is None else part.reshape(shape))
        inverse = np.linalg.inv(matrix[:, :, : self.size])
        coupling = inverse @ np.concatenate(parts, axis=2)

        read = self._outputs.reader(theta, variables, operator)
        drivers = self._drivers("boundary", theta)
        state = self._drivers("start", theta) @ arrays["start"]
        order, last = arrays.get("order"), len(arrays["boundary"]) - 1
        outputs: list[Array] = []
        for step, boundary in enumerate(drivers @ table for table in arrays["boundary"]):
            if step == 0 or layout["load changes"]:
                steady = _times(inverse, self._load(variables, step, count))
            free = steady + _times(coupling, np.hstack([boundary, state]))
            solution = np.hstack([free, boundary])
            if order is not None:
                outputs.append(self._outputs.picked(read(solution)))
            elif step == last or self._outputs.reads_all_steps:
                outputs = [self._outputs.picked(read(solution), *outputs)]
            state = np.hstack([solution, state]) @ arrays["advance"][:-1] + arrays["advance"][-1]
        return outputs[0] if order is None else np.hstack(outputs)[:, order]

    def _load(self, variables: list[Array], step: int, count: int) -> Array:
        variables = list(variables)
        for k, value in zip(self._layout["stepped"], self.arrays["stepped"][step]):
            variables[k] = value.reshape(1, 1)
        load = self._operator(variables, count, "load", step)
        return np.zeros((count, self.size)) if load is None else load

    def _drivers(self, name: str, theta: Array) -> Array:
        columns = [np.ones((len(theta), 1))]
        for s, leading in self._layout[f"{name} drivers"]:
            _, start, stop, _ = self._layout["slots"][s]
            if leading:
                columns.append(theta[:, start : start + leading])
            else:
                gaussian = theta[:, start:stop] @ self.arrays[f"modes {s}"]
                columns.append(self._transforms[s](gaussian))
        return np.hstack(columns)


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("bij,bj->bi", matrices, vectors))
