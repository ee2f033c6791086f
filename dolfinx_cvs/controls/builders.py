"""The builders of automatic controls, from the cheapest control to the dearest."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.controls.expansions import first_order, second_order
from dolfinx_cvs.controls.perturbation import ArrayModel, Linear, Quadratic
from dolfinx_cvs.controls.projected.model import ReducedModel
from dolfinx_cvs.controls.projected.stepped import SteppedModel
from dolfinx_cvs.controls.selection import VALIDATION_SOLVES, Selection
from dolfinx_cvs.models.capabilities import Derivatives, Differentiable, Reducible, Reduction
from dolfinx_cvs.models.errors import NotDifferentiableError, NotReducibleError, SolverError
from dolfinx_cvs.models.model import Model

# Costs in solves, as measured on the sheet pile: of one derivative in one variable, and of a
# reduced model on top of those.
DERIVATIVE_COST, REDUCTION_COST = 0.3, 40.0
STEPPED_COST = 25.0  # of the reduced model of a time loop: fifteen runs, and their projection
# Beyond these, the Hessians take longer than a default run, and their controls are slow to sample.
MAX_HESSIANS, MAX_HESSIAN_COLUMNS = 64, 2000
MAX_LOG_SLOPE = 2.0  # the logarithm of a response that spreads further has no usable moments
LOG_PREFERENCE = 2.0  # so few solves do not reach the tail, where the logarithm is the better
MAX_VARIANCE_LEFT = (
    0.5  # of the expansion's, or of all without one, for a reduced model to be worth sampling
)
# Solves from which a rich reduced model pays. To a tolerance the count is that without any reduced
# model, which spares most of them.
LONG_RUN, LONG_RUN_TO_TOLERANCE = 800, 24_000


class Builder(ABC):
    """Makes one kind of automatic control.

    Attributes:
        kinds: The names of the classes of its controls, as stores keep them.
    """

    kinds: tuple[str, ...]

    @abstractmethod
    def applies(self, model: Model) -> bool:
        """Tell whether a model offers what this control needs."""

    @abstractmethod
    def likely_cost(self, model: Model) -> float:
        """Return the rough cost of building it, in solves."""

    @abstractmethod
    def build(self, selection: Selection) -> None:
        """Add the control to the choice if it pays, or else a note that says why not."""

    @abstractmethod
    def from_arrays(self, kind: str, arrays: Mapping[str, Array], model: Model) -> ArrayModel:
        """Rebuild a control from its ``arrays``."""


class ExpansionBuilder(Builder):
    """Expands each output or its logarithm, to second order where that is affordable."""

    kinds = ("Linear", "Quadratic")

    def applies(self, model: Model) -> bool:
        """Tell whether the model has derivatives."""
        return isinstance(model, Differentiable)

    def likely_cost(self, model: Model) -> float:
        """Return the cost of a derivative in each variable."""
        return DERIVATIVE_COST * model.dimension

    def build(self, selection: Selection) -> None:
        """Add the expansion that fits the validation solves best."""
        model, choice = selection.model, selection.choice
        assert isinstance(model, Differentiable)
        if isinstance(model, Reducible) and model.has_steps:
            return
        try:
            derivatives = model.differentiate()
            control: ArrayModel = Linear(first_order(derivatives, "linear"))
            hessian = _hessian_if_affordable(derivatives, selection.demand.solves)
            selection.truth()
            if hessian is not None:
                control = _best_quadratic(derivatives, hessian, selection)
            selection.unexplained(control)  # it may overflow
        except (NotDifferentiableError, SolverError, FloatingPointError) as error:
            choice.notes.append(f"no control could be derived: {error}")
            return
        selection.derivatives = derivatives
        choice.controls.append(control)
        choice.solves += self.likely_cost(model)

    def from_arrays(self, kind: str, arrays: Mapping[str, Array], model: Model) -> ArrayModel:
        """Rebuild an expansion."""
        return Linear(arrays) if kind == "Linear" else Quadratic(arrays)


def _hessian_if_affordable(derivatives: Derivatives, solves: float) -> Array | None:
    outputs, dimension = derivatives.gradient.shape
    columns = outputs * dimension
    if outputs == len(derivatives.others):
        return None
    if outputs > MAX_HESSIANS or columns > min(MAX_HESSIAN_COLUMNS, 2 * solves / DERIVATIVE_COST):
        return None
    try:
        return derivatives.hessian if np.isfinite(derivatives.hessian).all() else None
    except NotDifferentiableError:
        return None


def _best_quadratic(derivatives: Derivatives, hessian: Array, selection: Selection) -> ArrayModel:
    value = derivatives.value
    one_sign = (selection.truth() * np.sign(value) > 0).all(axis=0)
    one_sign &= np.linalg.norm(derivatives.gradient, axis=1) < MAX_LOG_SLOPE * np.abs(value)
    plain = second_order(derivatives, "quadratic", hessian, False)
    logarithmic = second_order(derivatives, "log-quadratic", hessian, one_sign)
    better = one_sign & (
        selection.unexplained(logarithmic) < LOG_PREFERENCE * selection.unexplained(plain)
    )
    return second_order(derivatives, "log-quadratic", hessian, better) if better.any() else plain


class ReducedModelBuilder(Builder):
    """Projects the model on a small basis. The expansion then controls that in turn."""

    kinds = ("ReducedModel", "SteppedModel")

    def applies(self, model: Model) -> bool:
        """Tell whether the model can be projected."""
        return isinstance(model, Reducible)

    def likely_cost(self, model: Model) -> float:
        """Return the cost of the projection, and of the adjoint's derivatives."""
        if isinstance(model, Reducible) and model.has_steps:
            return STEPPED_COST
        return REDUCTION_COST + DERIVATIVE_COST * model.dimension

    def build(self, selection: Selection) -> None:
        """Add a reduced model if the run is long enough and it does better than the expansion."""
        model, choice = selection.model, selection.choice
        assert isinstance(model, Reducible)
        if selection.derivatives is None and not model.has_steps:
            return
        expansion = choice.controls[-1] if choice.controls else None
        needed = selection.solves_needed(expansion) if expansion else selection.demand.solves
        # Without an expansion there are no validation solves yet, and less to spare.
        least = self.likely_cost(model) if expansion else 2 * (STEPPED_COST + VALIDATION_SOLVES)
        if needed < least or (expansion and not selection.budget_allows_more()):
            choice.notes.append("no reduced model, which would not pay in so short a run")
            return
        rich = needed >= (LONG_RUN if selection.demand.allowed is None else LONG_RUN_TO_TOLERANCE)
        rich &= bool(expansion) or needed < np.inf  # nothing tells how long that run will be
        try:
            selection.truth()
            arrays = model.project(selection.derivatives, Reduction(rich=rich))
        except (NotReducibleError, SolverError) as error:
            choice.notes.append(f"no reduced model, since {error}")
            return
        reduced = reduced_model(arrays, model)
        choice.solves += STEPPED_COST if model.has_steps else REDUCTION_COST
        size = f"{reduced.size} vector" + "s" * (reduced.size > 1)
        size += f" and {reduced.patches} patches" * (reduced.patches > 1)
        left = selection.unexplained(reduced)
        if expansion:
            left = left / np.maximum(selection.unexplained(expansion), 1e-24)
        # It is kept if it serves a quarter of the outputs that vary.
        varying = left[np.ptp(selection.truth(), axis=0) > 0]
        if not len(varying) or np.quantile(varying, 0.25, method="lower") >= MAX_VARIANCE_LEFT:
            choice.notes.append(f"a reduced model of {size} did not help enough and was left out")
            return
        choice.controls.insert(0, reduced)
        note = f"the reduced model has {size}"
        choice.notes.append(
            f"{note}; the {expansion.name} expansion controls it" if expansion else note
        )
        choice.notes += [f"it leaves an output out, since {cause}" for cause in reduced.causes[:1]]

    def from_arrays(self, kind: str, arrays: Mapping[str, Array], model: Model) -> ArrayModel:
        """Rebuild a reduced model."""
        assert isinstance(model, Reducible)
        return reduced_model(arrays, model)


def reduced_model(arrays: Mapping[str, Any], model: Reducible) -> ReducedModel:
    """Return the reduced model of the arrays that a model has projected."""
    return (SteppedModel if model.has_steps else ReducedModel)(arrays, model.marginals)


BUILDERS: tuple[Builder, ...] = (ExpansionBuilder(), ReducedModelBuilder())
