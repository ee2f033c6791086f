"""A wider normal distribution to draw from, and the weights that make up for it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_cvs._typing import Array

# Part of the stored format. No region gets more draws than a plain run a hundred times as long
# would give it, so that a solver does not meet inputs that its author had reason to ignore.
LEAST_WEIGHT = 0.01


@dataclass(frozen=True)
class Widening:
    """Stretches and shifts standard normal draws along a few axes, and then widens each variable.

    Attributes:
        widths: Of each variable, one or more.
        axes: Orthonormal rows.
        stretches: Along each axis, one or more.
        shifts: Along each axis.
        least_weight: Of a restrained draw.
    """

    widths: Array
    axes: Array
    stretches: Array
    shifts: Array
    least_weight: float = LEAST_WEIGHT

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Widening:
        """Undo :meth:`to_json`."""
        arrays: dict[str, Any] = {name: np.array(stored[name], dtype=float)[()] for name in stored}
        return cls(**arrays | {"axes": arrays["axes"].reshape(-1, len(arrays["widths"]))})

    def to_json(self) -> dict[str, Any]:
        """Return the arrays as lists."""
        return {name: np.asarray(array).tolist() for name, array in vars(self).items()}

    def __call__(self, z: Array, chance: Array | None = None) -> Array:
        """Return the widened draws.

        Args:
            z: Standard normal draws.
            chance: A uniform number for each. If given, most draws that would land further out
                than the least weight allows stay where they are.
        """
        theta = z + ((self.stretches - 1) * (z @ self.axes.T) + self.shifts) @ self.axes
        theta *= self.widths
        if chance is not None:
            stay = chance * self.least_weight > self._ratio(z, theta)
            theta[stay] = z[stay]
        return theta

    def weights(self, theta: Array, restrained: bool) -> Array:
        """Return the standard normal density over that of draws made with ``chance``, or not."""
        z = theta / self.widths
        along = z @ self.axes.T
        z += ((along - self.shifts) / self.stretches - along) @ self.axes
        ratio = self._ratio(z, theta)
        if not restrained:
            return ratio
        stayed = np.maximum(1 - self._ratio(theta, self(theta)) / self.least_weight, 0.0)
        return np.asarray(1 / (1 / np.maximum(ratio, self.least_weight) + stayed))

    def _ratio(self, z: Array, theta: Array) -> Array:
        exponent = (np.einsum("ij,ij->i", z, z) - np.einsum("ij,ij->i", theta, theta)) / 2
        return np.asarray(self.widths.prod() * self.stretches.prod() * np.exp(exponent))
