"""The part of a Gaussian field that its leading Karhunen-Loeve terms leave out.

The leading variables of any realisation ``Z`` of the whole field are sums over the nodes of the
expansion. Subtracting their terms from ``Z`` leaves a remainder that is uncorrelated with them, and
adding the terms of other variables to that gives a field with the correlation of ``Z`` again.
"""

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.inputs.karhunen_loeve import Expansion
from dolfinx_cvs.inputs.kernels import Kernel
from dolfinx_cvs.inputs.spectrum import Spectrum
from dolfinx_cvs.inputs.stationary import StationaryField

# A variable is rounded before it seeds a realisation, so that its last bits, which can differ
# between machines, do not. About 1e11 realisations remain.
SEEDS_PER_UNIT = 2.0**36
MARGIN = 0.1  # of the nodes' extent: the domain reaches half a box beyond the outer nodes


class Remainder:
    """Realisations of the remainder, each picked by one standard normal variable.

    A realisation needs up to millions of random numbers. One variable seeds them all, so draws stay
    short and controls pay nothing for them. Zero picks no remainder, and opposite values pick
    opposite remainders.
    """

    def __init__(self, expansion: Expansion, spectrum: Spectrum, kernel: Kernel) -> None:
        self._nodes, self._coefficients = expansion.nodes, expansion.coefficients
        self._lengths = kernel.lengths(spectrum.axes)
        extent = np.ptp(self._nodes, axis=0)
        self._origin = self._nodes.min(axis=0) - MARGIN / 2 * extent
        # Rounded, so that the grid does not depend on the mesh's units.
        self._whole = StationaryField(spectrum, ((1 + MARGIN) * extent / self._lengths).round(4))

    def __call__(
        self, points: Array, modes: Array, variable: float, stream: int = 0, weight: float = 1.0
    ) -> Array:
        """Return a realisation.

        Args:
            points: Where, shape ``(points, axes)``.
            modes: The field's modes there.
            variable: Picks the realisation.
            stream: Tells apart the fields that one variable picks for.
            weight: A factor on the field, which the modes bear already.
        """
        if not (seed := round(abs(variable) * SEEDS_PER_UNIT)):
            return np.zeros(len(points))
        scaled = (np.concatenate([self._nodes, points]) - self._origin) / self._lengths
        generator = np.random.Generator(np.random.PCG64([seed, stream]))
        whole = np.sign(variable) * self._whole(np.ascontiguousarray(scaled.T), generator)
        leading = whole[: len(self._nodes)] @ self._coefficients
        return np.asarray(weight * whole[len(self._nodes) :] - modes[:, : len(leading)] @ leading)

    def repeats_within(self, extent: Array) -> bool:
        """Tell whether a box with these sides is so large that realisations repeat in it."""
        return bool((extent / self._lengths > self._whole.span).any())
