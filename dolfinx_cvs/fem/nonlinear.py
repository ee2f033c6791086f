"""The model of a nonlinear variational problem."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from dolfinx import fem

from dolfinx_cvs.fem.binding.laws import whole_functions
from dolfinx_cvs.fem.compiled import refusing_compiled
from dolfinx_cvs.fem.jit import Compiler
from dolfinx_cvs.fem.model import FiniteElementModel
from dolfinx_cvs.fem.solvers.constraints import Constraints
from dolfinx_cvs.fem.solvers.newton import NewtonSolver
from dolfinx_cvs.fem.solvers.null_space import NullSpace
from dolfinx_cvs.fem.solvers.options import UserOptions
from dolfinx_cvs.fem.solvers.stepping import Stepping
from dolfinx_cvs.fem.unknowns import Unknowns


class NonlinearModel(FiniteElementModel):
    """The solution of ``F(u; v) = 0`` as a function of uncertain coefficients.

    Every sample starts from the values that ``u`` and the history variables have when the model
    is made, so samples do not depend on their order. A run puts back all that it has changed.

    Args:
        F: The residual UFL form, or a list with one for each block.
        u: The function that receives the solution, or a list with one for each block.
        output: As for :class:`LinearModel`.
        parameters: As for :class:`LinearModel`.
        bcs: The Dirichlet conditions.
        J: The Jacobian, or its rows of blocks; by default the derivative of ``F``.
        petsc_options: Options for the SNES, which mean what they mean in PETSc; only ``snes_rtol``
            and ``snes_stol`` default to 1e-10. The default is Newton's method with a direct solver.
            For a displacement, multigrid is given the rigid-body modes.
        load_steps: A ``Constant`` and the values it takes in turn.
        history: Maps each history ``Function`` to the ``Function`` or UFL expression whose value
            it takes after each step.
        update: Called whenever ``u`` has changed, before ``F`` or ``J`` is assembled; for a
            constitutive law that UFL cannot express.
        every_step: Return the outputs after every load step, one step after another.
        name: What reports call the model.
        cost: The cost of one sample; measured if ``None``.
        initial: As for :class:`LinearModel`.
        nullspace: The ``PETSc.NullSpace`` of changes to ``u`` that leave ``F`` as it is. The
            solution's part in it stays that of the first guess.
        P: As for :class:`LinearModel`.
        kind: As for :class:`LinearModel`.
        petsc_options_prefix: As for :class:`LinearModel`.
        form_compiler_options: As for :class:`LinearModel`.
        jit_options: As for :class:`LinearModel`.
        entity_maps: As for :class:`LinearModel`.
        dirichlet_values: As for :class:`LinearModel`.
        read_history: As for :class:`LinearModel`.
        reset: As for :class:`LinearModel`.
        check: As for :class:`LinearModel`.
        recover: Whether to try again when a step fails: without the line search, unless you have
            chosen one, and then in smaller parts. The result notes how often that was needed.

    Examples:
        With the bar of :class:`~dolfinx_cvs.LinearModel`:

        >>> F = k * (1 + uh) * uh.dx(0) * v.dx(0) * ufl.dx - L
        >>> stiffening = cvs.NonlinearModel(F, output=cvs.PointValue(uh, [1.0]), **given)
        >>> stiffening(np.zeros((1, 1))).round(2)  # at the median stiffness
        array([0.8])
    """

    _solver: NewtonSolver

    @refusing_compiled
    def __init__(
        self,
        F: Any,
        *,
        u: fem.Function | Sequence[fem.Function],
        output: Any,
        parameters: Mapping[Any, Any],
        bcs: Sequence[fem.DirichletBC] = (),
        J: Any = None,
        petsc_options: Mapping[str, Any] | None = None,
        load_steps: tuple[fem.Constant, Sequence[Any]] | None = None,
        history: Mapping[fem.Function, Any] | None = None,
        update: Callable[[], None] | None = None,
        every_step: bool = False,
        name: str | None = None,
        cost: float | None = None,
        initial: Mapping[fem.Function, Any] | None = None,
        nullspace: Any = None,
        P: Any = None,
        kind: Any = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
        dirichlet_values: Mapping[fem.Function, Any] | None = None,
        read_history: str | Mapping[str, str] | None = None,
        reset: Sequence[Any] = (),
        check: bool = True,
        recover: bool = True,
    ) -> None:
        compiler = Compiler(entity_maps, form_compiler_options, jit_options)
        unknowns = Unknowns(u, compiler, whole_functions(parameters, history))
        forms = unknowns.joined("F", F, 1), None if J is None else unknowns.joined("J", J, 2)
        preconditioner = None if P is None else unknowns.joined("P", P, 2)
        constraints = Constraints(bcs, unknowns, dirichlet_values)
        stepping = Stepping(unknowns, load_steps, history, initial, update, is_guess=True)
        null_space = (
            None if nullspace is None else NullSpace(nullspace, unknowns, constraints.fixed)
        )
        options = UserOptions(petsc_options, petsc_options_prefix, kind)
        solver = NewtonSolver(
            *forms, preconditioner, unknowns, constraints, stepping, options, null_space, recover
        )
        super().__init__(
            solver, output, parameters, every_step, name, cost, read_history, reset, check
        )

    @property
    def residual_norms(self) -> list[list[float]]:
        """For each load step of the last sample, the norm at each Newton iteration."""
        return self._solver.residual_norms
