"""How the variance of an isotropic field is spread over wavenumbers.

The Gaussian correlation behind a non-Gaussian field has no spectrum in closed form. It is fitted
by a sum of squared exponentials, of either sign, whose spectra are known in any dimension.
Distances are in correlation lengths.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import gammainc, j0

from dolfinx_cvs._typing import Array

# Widths a fifth apart fit all the kernels, with or without a marginal's distortion, to 1e-6.
WIDTHS = 1.2 ** np.arange(-84.0, 21.0)
# In correlation lengths, and their inverses: from far under any cell to where every kernel is zero.
DISTANCES = np.append(0.0, np.geomspace(1e-7, 100.0, 1200))
WAVENUMBERS = np.append(0.0, np.geomspace(1e-2, 1e6, 1601))
MIDDLES = (WAVENUMBERS[:-1] + WAVENUMBERS[1:]) / 2
# Ten times the error of that fit, which would otherwise show as noise on a smooth field.
NEGLIGIBLE_VARIANCE = 1e-5
NEGLIGIBLE_CORRELATION = 3e-4  # well under the 1% to which a field's correlation is promised
BANDS = 12  # of equal variance; more fit no better


class Spectrum:
    """The spectrum of a correlation, or of a valid correlation near it.

    Not every function is a correlation. Negative parts of its spectrum are left out, and the rest
    is reweighted, band by band, to come as near to the function as it can.

    Args:
        profile: The correlation at a distance.
        axes: The dimension of space.

    Attributes:
        axes: The dimension of space.
        shares: The variance between each pair of neighbouring ``WAVENUMBERS``.
        reach: The distance beyond which the correlation is negligible.
        correlations: The correlation that is attained at the ``DISTANCES``.
        is_exact: Whether that is the correlation that was asked for.
    """

    def __init__(self, profile: Callable[[Array], Array], axes: int) -> None:
        self.axes = axes
        asked = profile(DISTANCES)
        basis = np.exp(-np.minimum((DISTANCES[:, None] / WIDTHS) ** 2, 200.0))
        weights = np.linalg.lstsq(basis, asked, rcond=1e-9)[0]
        exponents = np.minimum((WAVENUMBERS[:, None] * WIDTHS / 2) ** 2, 200.0)

        below = gammainc(axes / 2, exponents) @ weights
        below[-1] = 1.0  # whatever is finer still counts as the finest
        last = np.flatnonzero(np.abs(1 - below) > NEGLIGIBLE_VARIANCE)[-1]
        signed = np.diff(below) * (np.arange(len(below) - 1) <= last)
        density = np.exp(-exponents) @ (weights * (WIDTHS**2 / (4 * np.pi)) ** (axes / 2))
        self.shares = np.maximum(signed, 0.0) / np.maximum(signed, 0.0).sum()
        self._density = np.maximum(density, 0.0) * (np.arange(len(below)) <= last + 1)
        self.correlations = asked
        self.is_exact = bool(np.minimum(signed, 0.0).sum() > -NEGLIGIBLE_VARIANCE)
        if not self.is_exact:
            self._reweight(asked)
        # Ripples that are smaller than the error of the fit are not worth a larger grid.
        floor = max(NEGLIGIBLE_CORRELATION, np.abs(self.correlations - asked).max() / 2)
        self.reach = float(DISTANCES[np.abs(self.correlations) > floor][-1])

    def density(self, wavenumbers: Array) -> Array:
        """Return the variance in a unit volume about wave vectors of these lengths."""
        return np.asarray(np.interp(wavenumbers, WAVENUMBERS, self._density))

    def correlation(self, distances: Array) -> Array:
        """Return the correlation that is attained."""
        return np.asarray(np.interp(distances, DISTANCES, self.correlations))

    def _reweight(self, asked: Array) -> None:
        from scipy.optimize import nnls  # slow to import

        used = np.flatnonzero(self.shares)
        phases = DISTANCES[:, None] * MIDDLES[used]
        # The mean of cos(k.x) over all directions of k, and over its lengths in each interval.
        shells = (np.cos, j0, lambda x: np.sinc(x / np.pi))[self.axes - 1](phases)
        shells *= np.sinc(DISTANCES[:, None] * np.diff(WAVENUMBERS)[used] / (2 * np.pi))
        position = BANDS * (np.cumsum(self.shares) - self.shares / 2)
        hats = np.maximum(1 - np.abs(position[:, None] - np.arange(BANDS + 1)), 0.0)
        bands = shells @ (self.shares[:, None] * hats)[used]
        root = np.sqrt(np.gradient(DISTANCES))
        root[0] = 1e3  # the variance must be one
        factors = nnls(root[:, None] * bands, root * asked)[0]
        factors /= bands[0] @ factors
        self.shares = self.shares * (hats @ factors)
        self._density = self._density * np.interp(WAVENUMBERS, MIDDLES, hats @ factors)
        self.correlations = bands @ factors
