"""What the builders of automatic controls share while they choose.

The choice rests on a few validation solves, on draws that the estimate never sees, and not on
timings, so it is the same for any run and any number of ranks. Only a budget, which counts measured
time, can veto a control.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.controls.perturbation import ArrayModel
from dolfinx_cvs.inputs.draws import RandomDraws
from dolfinx_cvs.models.capabilities import Derivatives
from dolfinx_cvs.models.errors import SolverError
from dolfinx_cvs.models.model import Model
from dolfinx_cvs.runtime.clock import working_time
from dolfinx_cvs.statistics.co_moments import CoMoments
from dolfinx_cvs.statistics.power_sums import nonzero

VALIDATION_SOLVES = 10  # give the variance that a control leaves to about a factor of two
WORSE_PER_ORDER = 3.0  # on the papers' problems, each higher moment is controlled so much less well
SETUP_SHARE = 1 / 3  # of a budget: a further control about doubles the set-up so far


@dataclass(frozen=True)
class Demand:
    """What a run will ask of its controls.

    Attributes:
        order: The highest moment.
        solves: The most high-fidelity solves that it will take.
        budget: The most that it may cost in all, in solves.
        allowed: For a run to a tolerance, the standard errors it allows for moments of given
            magnitudes, in given units.
        seconds: The wall time of the set-up so far, summed over the ranks.
        ranks: How many ranks work or wait while the controls are built.
    """

    order: int
    solves: float
    budget: float
    allowed: Callable[[Array, Array], Array] | None
    seconds: float
    ranks: int


@dataclass
class Choice:
    """The controls, from the closest to the cheapest.

    Attributes:
        controls: The controls.
        notes: What was chosen, and why.
        solves: The rough cost of building them.
    """

    controls: list[ArrayModel] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    solves: float = 0.0


class Selection:
    """A choice in the making. Its methods are collective on the model's ranks.

    Attributes:
        model: The high-fidelity model.
        demand: What the run will ask.
        choice: What has been chosen so far.
        derivatives: The model's derivatives, once a builder has found them.
        theta: The validation draws.
    """

    def __init__(self, model: Model, demand: Demand) -> None:
        self.model, self.demand, self.choice = model, demand, Choice()
        self.derivatives: Derivatives | None = None
        self.theta = RandomDraws(0, "validation", model.dimension)(0, VALIDATION_SOLVES)
        self._truth: Array | None = None
        self._begin, self._solve_seconds = working_time(), 0.0

    def truth(self) -> Array:
        """Return the model's responses to the validation draws, shape ``(draws, outputs)``.

        Raises:
            SolverError: If it fails on one of them.
        """
        if self._truth is None:
            before, ranks = working_time(), 1 if self.model.comm is None else self.model.comm.size
            try:
                self._truth = self.model(self.theta).reshape(len(self.theta), -1)
            except Exception as error:  # the user's code may raise anything; the run deals with it
                raise SolverError(f"a validation solve failed: {error}") from error
            self._solve_seconds = (working_time() - before) * ranks / len(self.theta)
            self.choice.solves += VALIDATION_SOLVES
        return self._truth

    def unexplained(self, control: Model) -> Array:
        """Return the share of each output's variance that a control leaves."""
        truth = self.truth()
        x, y = (v - v.mean(axis=0) for v in (control(self.theta).reshape(truth.shape), truth))
        x, y = (v / nonzero(np.abs(v).max(axis=0)) for v in (x, y))
        residual = y - x * (x * y).sum(axis=0) / nonzero((x * x).sum(axis=0))
        return np.asarray((residual**2).sum(axis=0) / nonzero((y * y).sum(axis=0)))

    def solves_needed(self, control: Model) -> float:
        """Guess how many solves the run would take with one control of known moments."""
        demand = self.demand
        if demand.allowed is None:
            return demand.solves
        assert control.known is not None
        known = control.known.reshape(len(control.known), -1)
        unit, orders = nonzero(np.sqrt(known[1])), np.arange(1, demand.order + 1)
        exact = CoMoments.exact(known, demand.order, np.zeros_like(unit), unit, raw=False)
        variance = np.einsum("opp->op", exact.influence_covariance[0, ..., 0, 0])
        allowed = demand.allowed(np.abs(exact.plug_in()[0, :, 0]), unit[:, None] ** orders)
        left = self.unexplained(control)[:, None] * WORSE_PER_ORDER**orders
        return float(min((variance * left / np.maximum(allowed, 1e-12) ** 2).max(), demand.solves))

    def budget_allows_more(self) -> bool:
        """Tell whether a budget of measured solves leaves room for another control."""
        if self.model.cost is not None:
            return True
        seconds = self.demand.seconds + (working_time() - self._begin) * self.demand.ranks
        allows = bool(seconds < SETUP_SHARE * self.demand.budget * self._solve_seconds)
        return allows if self.model.comm is None else bool(self.model.comm.bcast(allows))
