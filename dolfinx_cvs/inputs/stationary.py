"""Realisations of a stationary field of unit variance, at any points and without eigenvectors.

Long waves, which hold most of the variance, come from a Fourier transform on a periodic grid and
are interpolated by splines. A rough field also has short waves that no grid could hold. Those are
a few plane waves whose wave vectors are drawn anew for each realisation, as in Shinozuka's method,
so the correlation is right at every distance. Coordinates are in correlation lengths.
"""

import numpy as np
from scipy import fft, ndimage

from dolfinx_cvs._typing import Array
from dolfinx_cvs.inputs.spectrum import MIDDLES, NEGLIGIBLE_VARIANCE, WAVENUMBERS, Spectrum

# The wavenumber at which the grid hands over to plane waves, by dimension. These leave the waves
# 0.5%, 9% and 19% of an exponential kernel's variance, and cost less than the waves that they save.
LARGEST_CUTOFF = {1: 150.0, 2: 12.0, 3: 7.0}
LARGEST_GRID = 2**22  # nodes: a transform of 0.1 s and 100 MB
CUTOFF_REACH = 20.0  # the cut-off itself correlates points that are this far apart, times 1 / k
# A sum of M waves with the variance v falls short of a normal kurtosis by 1.5 v**2 / M.
KURTOSIS_ERROR = 3e-4
FEWEST_WAVES, MOST_WAVES = 32, 1024  # fewer show as stripes, and more cost over a solve
PHASES_AT_ONCE = 2**15  # what stays in the processor's cache


def _on_grid(wavenumbers: Array, cutoff: float) -> Array:
    """Return the share of each wavenumber's variance that the grid carries."""
    return np.exp(-(np.minimum(wavenumbers / cutoff, 1.9) ** 8))


class StationaryField:
    """A field with a given spectrum, for points in a box.

    Args:
        spectrum: The spectrum.
        extent: The sides of the box, which begins at the origin.

    Attributes:
        span: How far apart points may lie along each axis before the field repeats itself.
    """

    def __init__(self, spectrum: Spectrum, extent: Array) -> None:
        axes = spectrum.axes

        def short_waves(cutoff: float) -> Array:
            return np.asarray(spectrum.shares * (1 - _on_grid(MIDDLES, cutoff)))

        def margin(cutoff: float) -> float:
            return max(spectrum.reach, CUTOFF_REACH / cutoff)

        def sides(cutoff: float) -> Array:  # with four nodes to the shortest wave
            return (extent + margin(cutoff)) * 2 * cutoff / np.pi

        cutoff = LARGEST_CUTOFF[axes]
        while short_waves(0.8 * cutoff).sum() < NEGLIGIBLE_VARIANCE or (
            sides(cutoff).prod() > LARGEST_GRID
        ):
            cutoff *= 0.8
        self.span = extent + margin(cutoff) / 2
        self._step = np.pi / (2 * cutoff)
        self._shape = tuple(fft.next_fast_len(int(n) + 1, real=True) for n in sides(cutoff))

        shares = short_waves(cutoff)
        variance = shares.sum()
        self._waves = int(np.clip(1.5 * variance**2 / KURTOSIS_ERROR, FEWEST_WAVES, MOST_WAVES))
        self._wave_amplitude = np.sqrt(2 * variance / self._waves)
        self._cumulative = np.append(0.0, np.cumsum(shares) / variance)
        self._set_amplitudes(spectrum, cutoff, 1 - variance)

    def __call__(self, points: Array, generator: np.random.Generator) -> Array:
        """Return a realisation at ``(axes, points)`` coordinates; the generator alone fixes it."""
        return self._long_waves(points, generator) + self._short_waves(points, generator)

    def _set_amplitudes(self, spectrum: Spectrum, cutoff: float, variance: float) -> None:
        """Find the amplitude of each Fourier mode of the splines' coefficients."""
        cycles = [*map(fft.fftfreq, self._shape[:-1]), fft.rfftfreq(self._shape[-1])]
        cycles = list(np.meshgrid(*cycles, indexing="ij", sparse=True))
        wavenumbers = 2 * np.pi / self._step * np.sqrt(sum(c**2 for c in cycles))
        on_grid = _on_grid(wavenumbers, cutoff)
        weights = spectrum.density(wavenumbers) * on_grid
        # The transform adds the conjugate of each mode off the first plane.
        copies = np.where(cycles[-1] > 0, 2.0, 1.0)
        weights *= variance / (weights * copies).sum()
        for c in cycles:  # what a cubic spline passes on of a mode's variance
            weights /= sum(np.sinc(c + alias) ** 8 for alias in range(-2, 3))
        self._half_shape = weights.shape
        self._modes = np.flatnonzero(on_grid > 1e-6)
        self._amplitudes = np.sqrt(weights / copies).ravel()[self._modes]

    def _long_waves(self, points: Array, generator: np.random.Generator) -> Array:
        # A random shift keeps the interpolation from favouring any point.
        shift = generator.random((len(points), 1))
        noise = generator.standard_normal(2 * len(self._modes)).view(complex)
        modes = np.zeros(self._half_shape, dtype=complex)
        modes.ravel()[self._modes] = self._amplitudes * noise
        grid = fft.irfftn(modes, self._shape, norm="forward", overwrite_x=True)
        coordinates = points / self._step + shift + 1
        return np.asarray(
            ndimage.map_coordinates(grid, coordinates, order=3, mode="grid-wrap", prefilter=False)
        )

    def _short_waves(self, points: Array, generator: np.random.Generator) -> Array:
        count = self._waves
        strata = (np.arange(count) + generator.random(count)) / count
        vectors = generator.standard_normal((count, len(points)))
        lengths = np.interp(strata, self._cumulative, WAVENUMBERS) / (2 * np.pi)
        vectors *= (lengths / np.linalg.norm(vectors, axis=1))[:, None]
        phases = generator.random((count, 1))
        values = np.empty(points.shape[1])
        step = PHASES_AT_ONCE // count
        for start in range(0, len(values), step):
            turns = vectors @ points[:, start : start + step]
            turns += phases
            turns -= np.rint(turns)
            # Within one turn, single precision is enough, and its cosine is ten times as fast.
            angles = turns.astype(np.float32)
            angles *= np.float32(2 * np.pi)
            values[start : start + step] = np.cos(angles, out=angles).sum(axis=0, dtype=float)
        return self._wave_amplitude * values
