"""``controls="auto"``: build the controls that pay for themselves.

The choice rests on a few validation solves, on draws that the estimate never sees, and not on
timings, so it is the same for any run and any number of ranks. Only a budget, which counts measured
time, can veto a reduced model.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.controls import builders
from dolfinx_cvs.controls.perturbation import ArrayModel, Linear, Quadratic
from dolfinx_cvs.controls.reduced_model import ReducedModel
from dolfinx_cvs.inputs.draws import RandomDraws
from dolfinx_cvs.models.model import Model
from dolfinx_cvs.runtime.clock import working_time
from dolfinx_cvs.runtime.parallel import collectively
from dolfinx_cvs.sampling.session import Session
from dolfinx_cvs.statistics.co_moments import CoMoments
from dolfinx_cvs.statistics.power_sums import nonzero

if TYPE_CHECKING:
    from dolfinx_cvs.fem.derivatives import Derivatives

VALIDATION_SOLVES = 10
MOST_HESSIAN_COLUMNS = 2000
MOST_HESSIANS = 64
# Rough costs in solves: of one derivative in one variable, and of a reduced model on top.
DERIVATIVE_COST = 0.3
REDUCTION_COST = 40.0
LONG_RUN = 800
# The reduced model must leave this much less variance than the expansion, or it is not worth
# its sample.
MAX_VARIANCE_LEFT = 0.5


@dataclass(frozen=True)
class Demand:
    """What a run will ask of its controls.

    Attributes:
        order: The highest moment.
        solves: The most high-fidelity solves that it will take.
        budget: The most that it may cost in all, in solves.
        allowed: For a run to a tolerance, the standard errors it allows for moments of given
            magnitudes, in given units.
    """

    order: int
    solves: float
    budget: float
    allowed: Callable[[Array, Array], Array] | None


@dataclass
class Choice:
    """The controls, from the closest to the cheapest.

    Attributes:
        controls: The controls.
        notes: What was chosen, and why.
        solves: The rough cost of building them.
    """

    controls: list[Any] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    solves: float = 0.0

    def to_arrays(self) -> dict[str, Any]:
        """Return the choice as named arrays."""
        kinds = [type(control).__name__ for control in self.controls]
        arrays = {f"{i}.{k}": a for i, c in enumerate(self.controls) for k, a in c.arrays.items()}
        return arrays | {
            "choice": json.dumps({"kinds": kinds, "notes": self.notes, "solves": self.solves})
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any], model: Any) -> Choice:
        """Rebuild a choice for its model."""
        summary = json.loads(str(arrays["choice"]))
        transforms = [slot.transform for slot in model._parameters.slots]
        kinds: dict[str, Callable[[Any], ArrayModel]] = {
            "Linear": Linear,
            "Quadratic": Quadratic,
            "ReducedModel": lambda own: ReducedModel(own, transforms),
        }
        controls = []
        for i, kind in enumerate(summary["kinds"]):
            own = {k.partition(".")[2]: a for k, a in arrays.items() if k.startswith(f"{i}.")}
            controls.append(builders.with_cost(kinds[kind](own), model))
        return cls(controls, summary["notes"], summary["solves"])


def automatic_controls(session: Session, model: Model, demand: Demand) -> Choice:
    """Return the store's controls, or let one team of ranks build them for all. Collective."""
    if not builders.is_finite_element(model):
        return Choice(notes=["plain Monte Carlo: controls are derived only from UFL forms"])
    comm, team = session.comm, model.comm
    assert team is not None
    arrays = session.with_store(lambda store: store.load_arrays("controls"))
    if arrays is None:
        with session.setting_up(), collectively(comm):
            if team.allreduce(comm.rank == 0):
                arrays = _choose(model, demand, session).to_arrays()
        built = arrays = comm.bcast(arrays)
        session.with_store(lambda store: store.save_arrays("controls", built))
    return Choice.from_arrays(arrays, model)


def _choose(model: Any, demand: Demand, session: Session) -> Choice:
    choice, begin = Choice(), working_time()
    try:
        expansion = builders.expansion_of(model)
        control = Linear(builders.first_order(expansion, "linear"))
        theta = RandomDraws(0, "validation", model.dimension)(0, VALIDATION_SOLVES)
        hessian = _hessian_if_affordable(expansion, demand)
        before = working_time()
        truth = model(theta).reshape(len(theta), -1)
        solve_seconds = (working_time() - before) * model.comm.size / len(theta)
        choice.solves = VALIDATION_SOLVES + DERIVATIVE_COST * model.dimension
        closed_form = (
            control if hessian is None else _best_expansion(expansion, hessian, theta, truth)
        )
    except Exception as error:  # whatever the forms hold, plain Monte Carlo still works
        return Choice(notes=[f"plain Monte Carlo, since no control could be derived: {error}"])
    choice.controls = [closed_form]
    left = _unexplained(closed_form, theta, truth)
    if not hasattr(model, "_forms"):
        return choice
    reduction = REDUCTION_COST + DERIVATIVE_COST * model.dimension
    needed = _solves_needed(closed_form, left, demand)
    if model.cost is None:  # a budget counts measured time, and reducing about doubles the set-up
        seconds = session.setup_seconds + (working_time() - begin) * session.comm.size
        needed *= model.comm.bcast(3 * seconds < demand.budget * solve_seconds)
    if needed < reduction:
        choice.notes.append("no reduced model, which would not pay in so short a run")
        return choice
    # A reduced model spares most of the solves that a tolerance would otherwise take.
    long_run = LONG_RUN if demand.allowed is None else 30 * LONG_RUN
    try:
        reduced = builders.build_reduced_model(expansion, rich=needed >= long_run)
    except Exception as error:
        choice.notes.append(f"no reduced model, since {error}")
        return choice
    choice.solves += REDUCTION_COST
    size = f"{reduced.size} vectors" + f" and {reduced.patches} patches" * (reduced.patches > 1)
    if np.median(_unexplained(reduced, theta, truth) / np.maximum(left, 1e-24)) < MAX_VARIANCE_LEFT:
        choice.controls.insert(0, reduced)
        choice.notes.append(
            f"the reduced model has {size}; the {closed_form.name} expansion controls it"
        )
    else:
        choice.notes.append(
            f"a reduced model of {size} did no better than the expansion and was left out"
        )
    return choice


def _hessian_if_affordable(expansion: Derivatives, demand: Demand) -> Array | None:
    outputs, dimension = expansion.gradient.shape
    columns = outputs * dimension
    if (
        outputs > MOST_HESSIANS
        or columns > MOST_HESSIAN_COLUMNS
        or DERIVATIVE_COST * columns > 2 * demand.solves
    ):
        return None
    return expansion.hessian if np.isfinite(expansion.hessian).all() else None


def _best_expansion(expansion: Derivatives, hessian: Array, theta: Array, truth: Array) -> Model:
    """Expand each output or its logarithm, whichever fits the validation solves better."""
    value = expansion.value
    one_sign = (truth * np.sign(value) > 0).all(axis=0)
    one_sign &= np.linalg.norm(expansion.gradient, axis=1) < 2 * np.abs(value)
    plain = builders.second_order(expansion, "quadratic", hessian, False)
    logarithmic = builders.second_order(expansion, "log-quadratic", hessian, one_sign)
    # The logarithm is favoured because so few solves do not reach the tail, where it is better.
    better = one_sign & (
        _unexplained(logarithmic, theta, truth) < 2 * _unexplained(plain, theta, truth)
    )
    return (
        builders.second_order(expansion, "log-quadratic", hessian, better)
        if better.any()
        else plain
    )


def _unexplained(control: Model, theta: Array, truth: Array) -> Array:
    """Return the share of each output's variance that a control leaves."""
    x, y = (v - v.mean(axis=0) for v in (control(theta).reshape(truth.shape), truth))
    x, y = (v / nonzero(np.abs(v).max(axis=0)) for v in (x, y))
    residual = y - x * (x * y).sum(axis=0) / nonzero((x * x).sum(axis=0))
    return np.asarray((residual**2).sum(axis=0) / nonzero((y * y).sum(axis=0)))


def _solves_needed(control: Model, unexplained: Array, demand: Demand) -> float:
    """Guess how many solves the run would take with a closed-form control alone."""
    if demand.allowed is None:
        return demand.solves
    assert control.known is not None
    known = control.known.reshape(len(control.known), -1)
    unit, orders = nonzero(np.sqrt(known[1])), np.arange(1, demand.order + 1)
    exact = CoMoments.exact(known, demand.order, np.zeros_like(unit), unit, raw=False)
    variance = np.einsum("opp->op", exact.influence_covariance[0, ..., 0, 0])
    allowed = demand.allowed(np.abs(exact.plug_in()[0, :, 0]), unit[:, None] ** orders)
    # Each higher moment is controlled a few times less well than the one before.
    needed = variance * unexplained[:, None] * 3.0**orders / np.maximum(allowed, 1e-12) ** 2
    return float(min(needed.max(), demand.solves))
