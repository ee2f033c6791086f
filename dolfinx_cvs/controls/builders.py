"""The controls that can be derived from a finite element model."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.controls.perturbation import ArrayModel, Intervening, Linear, Quadratic
from dolfinx_cvs.controls.reduced_model import ReducedModel
from dolfinx_cvs.inputs.arguments import check_choice, check_whole, shown
from dolfinx_cvs.models.model import Model
from dolfinx_cvs.runtime.threads import one_blas_thread

if TYPE_CHECKING:
    from dolfinx_cvs.fem.derivatives import Derivatives

Control = TypeVar("Control", bound=ArrayModel)
P = ParamSpec("P")
T = TypeVar("T")

LARGEST_BASIS = 40
ENRICHED_BASIS = 12
RICH_BASIS = 18


def is_finite_element(model: Model) -> bool:
    """Tell whether a model has forms, without importing DOLFINx."""
    return hasattr(model, "_linearised")


def expansion_of(model: Any) -> Derivatives:
    """Return the lazily computed derivatives of a finite element model."""
    from dolfinx_cvs.fem.derivatives import Derivatives

    return Derivatives(model)


def _checked(model: Any) -> Model:
    if not (isinstance(model, Model) and is_finite_element(model)):
        raise TypeError(
            f"controls are derived from a LinearModel or a NonlinearModel, not {shown(model)}"
        )
    return model


def _builder(function: Callable[Concatenate[Model, P], T]) -> Callable[Concatenate[Model, P], T]:
    """Run a builder on one BLAS thread, and leave the model's parameters as they were."""

    @functools.wraps(function)
    def build(model: Model, *arguments: P.args, **keywords: P.kwargs) -> T:
        with one_blas_thread(), _checked(model).restore_on_exit():
            return function(model, *arguments, **keywords)

    return build


def with_cost(control: Control, model: Model) -> Control:
    """Give a control a cost if the model's is given, so that a seed still fixes the result."""
    control.cost = None if model.cost is None else model.cost * control.nominal_cost
    return control


def first_order(expansion: Derivatives, name: str) -> dict[str, Any]:
    """Return the arrays that all expansions share."""
    if not np.isfinite(expansion.gradient).all():
        raise ValueError("the output has no finite gradient at theta = 0")
    shape = np.array(expansion.model._outputs.shape, dtype=int)
    return {"name": name, "shape": shape, "value": expansion.value, "gradient": expansion.gradient}


def second_order(expansion: Derivatives, name: str, hessian: Array, logarithmic: Any) -> Quadratic:
    """Return the quadratic expansion of each output, or of its logarithm where that is asked."""
    value, gradient = expansion.value, expansion.gradient
    if np.any(logarithmic & (value == 0)):
        raise ValueError(
            "a logarithmic control needs a response of one sign, not zero at theta = 0"
        )
    if not np.isfinite(hessian).all():
        raise ValueError("the output has no finite Hessian at theta = 0")
    rate = np.where(logarithmic, 1 / np.where(value == 0, 1.0, value), 0.0)
    hessian = hessian - (rate[:, None] * gradient)[:, :, None] * gradient[:, None, :]
    arrays = first_order(expansion, name) | {"hessian": hessian, "rate": rate}
    return with_cost(Quadratic(arrays), expansion.model)


@_builder
def derivatives(model: Model) -> tuple[Any, Array, Array]:
    """Return the response, its gradient and its Hessian in ``theta``, at ``theta = 0``.

    For a vector response, each has one more leading axis.
    """
    expansion = expansion_of(model)
    parts = expansion.value, expansion.gradient, expansion.hessian
    return parts if expansion.model._outputs.shape else (parts[0][0], parts[1][0], parts[2][0])


@_builder
def linear(model: Model) -> Model:
    """Return the first-order Taylor expansion, at the cost of one adjoint solve."""
    return with_cost(Linear(first_order(expansion_of(model), "linear")), model)


@_builder
def quadratic(model: Model, *, diagonal: bool = False) -> Model:
    """Return the second-order Taylor expansion, with the full Hessian or only its diagonal."""
    expansion = expansion_of(model)
    hessian = expansion.hessian * (np.eye(model.dimension) if diagonal else 1.0)
    return second_order(expansion, "diagonal " * diagonal + "quadratic", hessian, False)


@_builder
def log_linear(model: Model) -> Model:
    """Return ``r0 exp(g.theta)``, where ``g`` is the gradient of the response's logarithm."""
    expansion = expansion_of(model)
    relative = expansion.gradient / np.where(expansion.value == 0, 1.0, expansion.value)[:, None]
    hessian = relative[:, :, None] * expansion.gradient[:, None, :]
    return second_order(expansion, "log-linear", hessian, True)


@_builder
def log_quadratic(model: Model) -> Model:
    """Return ``r0 exp(g.theta + theta.H theta / 2)``, from the derivatives of the logarithm.

    The eigenvalues of ``H`` are limited to 0.06, so that the moments exist.
    """
    expansion = expansion_of(model)
    return second_order(expansion, "log-quadratic", expansion.hessian, True)


@_builder
def intervening(model: Model, kind: int = 2) -> Model:
    """Return the linear expansion in the intervening variables ``exp(m_k theta_k)``.

    Args:
        model: The model.
        kind: With 1, ``m_k`` is the mean variability that variable ``k`` gives its coefficient,
            with the sign of the gradient (Acevedo's thesis, 2.1.2.1). With 2, it matches the
            Hessian's diagonal, up to three times that variability (the 2024 paper, appendix B).
    """
    kind = check_whole("kind", kind, 1, 2)
    expansion = expansion_of(model)
    gradient, variability = expansion.gradient, expansion.model._parameters.variability()
    exponents = np.sign(gradient) * variability
    if kind == 2:
        diagonal = np.einsum("oii->oi", expansion.hessian)
        exponents = np.clip(
            diagonal / np.where(gradient, gradient, np.inf), -3 * variability, 3 * variability
        )
    arrays = first_order(expansion, "intervening " + "I" * kind) | {"exponents": exponents}
    return with_cost(Intervening(arrays), model)


@_builder
def reduced(
    model: Model,
    *,
    basis: str = "sensitivity",
    order: int = 1,
    adjoint: bool = True,
    size: int | None = None,
    patches: int | None = None,
) -> Model:
    """Return a reduced-order model of a :class:`LinearModel`. Its moments are sampled.

    Args:
        model: The model.
        basis: ``"sensitivity"`` spans the nominal solution and its derivatives; ``"greedy"`` adds
            the solutions of the draws with the largest residuals; ``"both"`` does one, then the
            other.
        order: With 2, the sensitivities include the second derivative in each variable.
        adjoint: Add adjoint solutions, which keep the output's error quadratic.
        size: The most basis vectors. By default sensitivities are compressed to 40, and the
            greedy search stops at 12, or at 18 if no parameter is a field.
        patches: The most patches of cells on which to evaluate fields; by default 12 for each
            variable, from 100 to 400. Scalar parameters are decomposed exactly.

    Raises:
        ValueError: If the forms do not depend on the parameters through pointwise factors, or a
            field is a Dirichlet value.
    """
    check_choice("basis", basis, ("sensitivity", "greedy", "both"))
    order = check_whole("order", order, 1, 2)
    size = None if size is None else check_whole("size", size, 1)
    patches = None if patches is None else check_whole("patches", patches, 1)
    return build_reduced_model(expansion_of(model), basis, order, adjoint, size, patches)


def build_reduced_model(
    expansion: Derivatives,
    basis: str = "both",
    order: int = 1,
    adjoint: bool = True,
    size: int | None = None,
    patches: int | None = None,
    rich: bool = False,
) -> ReducedModel:
    """Build a reduced model from derivatives that may serve other controls too.

    A ``rich`` one has larger default sizes: closer and slower, which pays in a long run.
    """
    from dolfinx_cvs.fem.linear import LinearModel
    from dolfinx_cvs.fem.reduction.basis import Basis
    from dolfinx_cvs.fem.reduction.projection import project, separate

    model = expansion.model
    if not isinstance(model, LinearModel):
        raise TypeError("a reduced model needs a LinearModel")
    separated = separate(model)
    vectors = Basis(model, expansion)
    vectors.add_sensitivities(0 if basis == "greedy" else order, adjoint, size or LARGEST_BASIS)
    if basis != "sensitivity":
        # Without patches a larger system costs little, and strong scalar contrasts need it.
        has_fields = any(slot.is_field for slot in model._parameters.slots)
        vectors.add_greedy(size or (ENRICHED_BASIS if has_fields and not rich else RICH_BASIS))
    patches = patches or int(np.clip((30 if rich else 12) * model.dimension, 100, 400))
    arrays = project(model, expansion, separated, vectors, patches)
    arrays |= {"name": "reduced model", "shape": np.array(model._outputs.shape, dtype=int)}
    return with_cost(
        ReducedModel(arrays, [slot.transform for slot in model._parameters.slots]), model
    )
