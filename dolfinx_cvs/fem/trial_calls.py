"""A few calls of a user's function that reveal the usual slips in it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.binding.binding import Binding
from dolfinx_cvs.fem.coefficients import describe
from dolfinx_cvs.inputs.draws import RandomDraws
from dolfinx_cvs.models.comparison import NOTED_DRIFT, REFUSED_DRIFT
from dolfinx_cvs.models.errors import ShapeError

ROUNDING = 1e-9  # of the largest output, with room for a solver's own errors
FAR_DRAW = 3.0  # standard deviations: a threshold beyond it hardly bears on the moments
ATTEMPTS = 3  # first draws to try, since a model may rightly fail on some

Respond = Callable[[Array, tuple[Any, Array] | None], Array]


class TrialCalls:
    """Calls with draws that no run uses. Everything is collective.

    Args:
        respond: Gives the response to a draw, in which one coefficient may be that of another.
        dimension: The number of variables.

    Attributes:
        theta: The first draw that has a response.
        first: That response, or ``None`` if all attempts have failed.
        other: Another draw.
        failures: The errors that calls have raised.
        noise: After :meth:`repeat`, how much each output may change without a cause.
    """

    def __init__(self, respond: Respond, dimension: int) -> None:
        self._respond, self.failures = respond, list[Exception]()
        draws = RandomDraws(0, "trial calls", dimension)
        for number in range(ATTEMPTS):
            self.theta, self.other = draws(2 * number, 2 * number + 2) / (1 + number)
            self.first = self.attempt(self.theta)
            if self.first is not None:
                break

    def attempt(self, theta: Array, other: tuple[Any, Array] | None = None) -> Array | None:
        """Return a response, or ``None`` if the call fails."""
        try:
            response = np.ravel(self._respond(theta, other))
        except ShapeError:
            raise
        except Exception as error:  # the user's code may raise anything
            self.failures.append(error)
            return None
        return response if np.isfinite(response).all() else None

    def repeat(self, varied: list[Array | None], name: str, remedy: str) -> list[str]:
        """Call with the first draw again, and return a warning if its response has drifted.

        Args:
            varied: Responses to other draws, which show what the parameters do.
            name: What to call the model.
            remedy: What to advise.

        Raises:
            ValueError: If the drift is large.
        """
        first, again = self.first, self.attempt(self.theta)
        assert first is not None
        drift = np.abs(again - first) if again is not None else np.full_like(first, np.inf)
        floor = ROUNDING * np.maximum(np.abs(first), ROUNDING * np.abs(first).max())
        effects = [np.abs(response - first) for response in varied if response is not None]
        effect = np.max([floor, *effects], axis=0)
        if len(first) > 10:  # a field is judged as a whole, since some of its values are only noise
            effect, floor = np.full_like(first, effect.max()), np.full_like(first, floor.max())
        share = np.where(drift > floor, drift / np.where(effect > 0, effect, np.inf), 0.0).max()
        self.noise = np.maximum(10 * drift, 1e-4 * floor)
        repeated = (
            f"{name} gives another response when a draw is repeated, by {share:.1g} times the "
            f"effect of its parameters. {remedy}"
        )
        if share > REFUSED_DRIFT or not np.isfinite(drift).all():
            raise ValueError(f"{repeated}; if it draws random numbers of its own, pass check=False")
        return [repeated] if share > NOTED_DRIFT else []


def check_script(respond: Respond, binding: Binding, name: str) -> list[str]:
    """Return warnings about a function. Collective.

    Args:
        respond: Gives the response to a draw, in which one coefficient may be that of another.
        binding: The parameters.
        name: What to call the function.

    Raises:
        ValueError: If the response changes when a draw is repeated.
    """
    calls = TrialCalls(respond, binding.dimension)
    attempt, theta, other, first = calls.attempt, calls.theta, calls.other, calls.first
    if first is None:
        if calls.failures:
            raise calls.failures[0]
        raise FloatingPointError(f"{name} returned a non-finite value (NaN or infinity)")

    varied = [attempt(theta, (coefficient, other)) for coefficient in binding.coefficients]
    remedy = (
        "List what it changes and also reads in reset=, such as the solution of the step before, "
        "and set the time at its start"
    )
    found = calls.repeat(varied, name, remedy)

    def has_effect(response: Array | None) -> bool:
        return response is None or bool((np.abs(response - first) > calls.noise).any())

    for i, (coefficient, response) in enumerate(zip(binding.coefficients, varied)):
        far = (attempt(theta, (coefficient, sign * FAR_DRAW * np.sign(other))) for sign in (1, -1))
        if not (has_effect(response) or any(map(has_effect, far))):
            found.append(
                f"parameter {i}, {describe(coefficient)}, had no effect on {name} in three trial "
                "calls. If a matrix, a vector or a Function is computed from it, do that inside "
                "the function"
            )
    return found
