"""The outputs of a reduced model, from the coefficients of its solution.

The *values* of a step are all that the outputs read, and an extreme then picks among its own.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.inputs import features
from dolfinx_cvs.inputs.marginals import Marginal

PICKS = {"maximum": np.maximum, "minimum": np.minimum}


class ReducedOutputs:
    """Linear outputs, functionals to second order, and expressions at points.

    Args:
        arrays: The reduced model's.
        layout: Likewise.
        transforms: The map to physical values of each random input.

    Attributes:
        work: About how many numbers one draw has in memory at once.
    """

    def __init__(
        self, arrays: Mapping[str, Array], layout: Mapping[str, Any], transforms: Sequence[Marginal]
    ) -> None:
        self._arrays, self._layout, self._transforms = arrays, layout, transforms
        self.work: int = arrays["points"].shape[1]
        self._picks = layout.get("picks", [[0, self.work, None, False]])

    def reader(
        self, theta: Array, variables: Sequence[Array], operator: Callable[[str], Array | None]
    ) -> Callable[[Array], Array]:
        """Return the function that takes these draws' solutions to the values."""
        arrays, layout = self._arrays, self._layout
        functionals = {
            o: [operator(f"{part} {o}") for part in ("constant", "slope", "curvature")]
            for o in layout["functionals"]
        }
        expressions = [
            (entry, self._inputs(entry, theta, variables))
            for entry in layout.get("expressions", ())
        ]

        def read(solution: Array) -> Array:
            values = solution @ arrays["points"] + arrays.get("offsets", 0.0)
            change = solution - arrays["nominal"]
            for o, (constant, slope, curvature) in functionals.items():
                if constant is not None:
                    values[:, o] = constant[:, 0]
                if slope is not None:
                    values[:, o] += np.einsum("bi,bi->b", slope, change)
                if curvature is not None:
                    image = np.einsum("bij,bj->bi", curvature.reshape(*change.shape, -1), change)
                    values[:, o] += np.einsum("bi,bi->b", image, change) / 2
            for entry, inputs in expressions:
                for name in entry["affine"]:
                    table = arrays[f"{entry['name']} {name}"]
                    inputs[name] = solution @ table[:-1] + table[-1]
                results = features.run(entry["program"], entry["results"], inputs)
                for i, result in enumerate(results):
                    values[:, entry["start"] + i : entry["stop"] : len(results)] = result
            return np.asarray(values)

        return read

    @property
    def reads_all_steps(self) -> bool:
        """Whether any output is an extreme over the steps."""
        return any(over_steps for *_, over_steps in self._picks)

    def picked(self, values: Array, before: Array | None = None) -> Array:
        """Return the outputs of a step, given those of the step before for extremes over steps."""
        parts, place = [], 0
        for start, stop, pick, over_steps in self._picks:
            part = values[:, start:stop]
            if pick:
                part = PICKS[pick].reduce(part, axis=1, keepdims=True)
                if over_steps and before is not None:
                    part = PICKS[pick](part, before[:, place : place + 1])
            parts.append(part)
            place += part.shape[1]
        return np.concatenate(parts, axis=1)

    def _inputs(
        self, entry: Mapping[str, Any], theta: Array, variables: Sequence[Array]
    ) -> dict[Any, Array]:
        """Return all that an expression reads besides the solution."""
        arrays, prefix = self._arrays, entry["name"]
        inputs: dict[Any, Array] = dict(enumerate(variables))
        for name, slots in entry["given"].items():
            inputs[name] = arrays[f"{prefix} {name}"]
            for s in slots:
                _, start, stop, _ = self._layout["slots"][s]
                gaussian = theta[:, start:stop] @ arrays[f"{prefix} {name} modes {s}"]
                share = arrays[f"{prefix} {name} share {s}"]
                inputs[name] = inputs[name] + share * self._transforms[s](gaussian)
        return inputs
