"""Duffing oscillators under a random force. They have no mesh, so ``comm`` is not used."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import dolfinx_cvs as cvs
from dolfinx_cvs._typing import Array

MASS, STIFFNESS, DAMPING_RATIO, INTENSITY = 6e4, 5e6, 0.05, 0.03


class _Case(NamedTuple):
    phases: int
    highest_frequency: float
    cubic_stiffness: float
    duration: float
    steps: int
    controls: dict[int, float]  # steps, and the papers' cost


CASES = {
    1: _Case(300, 15.0, 2e6, 120.0, 8500, {1200: 1 / 44.4, 750: 1 / 102.4}),
    2: _Case(150, 30.0, 1e6, 15.0, 1000, {125: 1 / 44.06}),
}


def duffing(case: int = 1, *, comm: Any = None) -> cvs.Model:
    """Return the largest displacement of a Duffing oscillator that starts from rest.

    Args:
        case: 1 has 300 random phases and lasts 120 s; 2 has 150 and lasts 15 s.
        comm: Not used.

    Returns:
        A :class:`~dolfinx_cvs.FunctionModel`.

    Examples:
        >>> cvs.problems.duffing(2).dimension
        150
    """
    return _oscillator(_case(case), _case(case).steps, 1.0)


def duffing_controls(case: int = 1, *, comm: Any = None) -> list[cvs.Model]:
    """Return :func:`duffing` with longer time steps, at the costs that the papers give.

    Args:
        case: As for :func:`duffing`.
        comm: Not used.

    Returns:
        A list of models, for the argument ``controls``.

    Examples:
        >>> [control.dimension for control in cvs.problems.duffing_controls(1)]
        [300, 300]
    """
    return [_oscillator(_case(case), *control) for control in _case(case).controls.items()]


def _case(number: int) -> _Case:
    if number not in CASES:
        raise ValueError(f"case must be 1 or 2, not {number!r}")
    return CASES[number]


def _oscillator(case: _Case, steps: int, cost: float) -> cvs.Model:
    """Propagate the linear oscillator exactly, and apply the cubic force as a kick at each step.

    Newmark's rule would shift the resonance at long steps, and the controls would be worthless.
    """
    step, natural = case.duration / steps, np.sqrt(STIFFNESS / MASS)
    pole = natural * complex(-DAMPING_RATIO, np.sqrt(1 - DAMPING_RATIO**2))
    spacing = case.highest_frequency / case.phases
    omega = spacing * np.arange(1, case.phases + 1)
    gain = -np.sqrt(4 * INTENSITY * spacing) / (
        (1j * omega - pole) * (1j * omega - pole.conjugate())
    )
    waves = gain * np.exp(1j * np.outer(step * np.arange(1, steps + 1), omega))
    steady_state = np.hstack([waves.real, -waves.imag])
    kick, decay = step * case.cubic_stiffness / MASS / pole.imag, np.exp(pole * step)

    def largest_displacement(phases: Array) -> Array:
        phasors = np.exp(1j * phases.T)
        displacement = steady_state @ np.vstack([phasors.real, phasors.imag])
        # The free motion, Re(free exp(pole t)), cancels the steady state at the start.
        start, speed = (gain @ phasors).real, (1j * omega * gain @ phasors).real
        free = -start + 1j * (speed - pole.real * start) / pole.imag
        for u in displacement:
            free *= decay
            u += free.real
            free.imag += kick * u * u * u
        return _largest_peak(displacement, natural * step)

    inputs = [stats.uniform(0, 2 * np.pi)] * case.phases
    return cvs.FunctionModel(
        largest_displacement, inputs, cost=cost, name=f"Duffing, {steps} steps", batch_size=1024
    )


def _largest_peak(displacement: Array, angle: float) -> Array:
    """Return the largest absolute value, with each peak taken from a sinusoid through its steps.

    The largest value at the steps alone would miss the peaks by a random amount.
    """
    size = np.abs(displacement)
    largest = size.max(axis=0)
    step, sample = np.nonzero(size[1:-1] > largest * np.cos(angle / 2))
    before, here, after = (displacement[step + i, sample] for i in range(3))
    is_peak = np.abs(here) >= np.maximum(before * np.sign(here), after * np.sign(here))
    amplitude = np.hypot(here, (after - before) / (2 * np.sin(angle)))
    np.maximum.at(largest, sample[is_peak], amplitude[is_peak])
    return np.asarray(largest)
