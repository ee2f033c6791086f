"""The model of a linear variational problem."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from dolfinx import fem

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.compiled import refusing_compiled
from dolfinx_cvs.fem.derivatives import FormDerivatives
from dolfinx_cvs.fem.model import FiniteElementModel
from dolfinx_cvs.fem.reduction.projection import reduced_arrays
from dolfinx_cvs.fem.reduction.steps import stepped_arrays
from dolfinx_cvs.fem.solvers.constraints import Constraints
from dolfinx_cvs.fem.solvers.linear import LinearSolver
from dolfinx_cvs.fem.solvers.null_space import NullSpace
from dolfinx_cvs.fem.solvers.petsc import checked_options
from dolfinx_cvs.fem.solvers.stepping import Stepping
from dolfinx_cvs.fem.unknowns import Unknowns
from dolfinx_cvs.inputs.marginals import Marginal
from dolfinx_cvs.models.capabilities import Derivatives, Reducible, Reduction
from dolfinx_cvs.models.errors import SolverError
from dolfinx_cvs.runtime.interrupts import Interrupts


class LinearModel(FiniteElementModel, Reducible):
    """The solution of ``a(u, v) = L(v)``, once or step by step, for uncertain coefficients.

    The mesh's communicator decides which ranks solve each sample together. The model writes into
    the user's own ``u`` and parameters. A call leaves its last draw in them; a run puts their
    values back.

    Args:
        a: The bilinear UFL form, or rows of blocks with ``None`` where one is zero.
        L: The linear UFL form, or a list with one for each block.
        u: The function that receives the solution, or a list with one for each block.
        output: A UFL functional of ``u``, a :class:`PointValue`, a :class:`FieldValue`, a
            :class:`Maximum`, a :class:`Minimum` or ``u`` itself. A list of them gives a vector
            response, and a dict gives named outputs.
        parameters: Maps each uncertain coefficient to its law. A scalar ``Constant`` takes a SciPy
            distribution. A scalar ``Function`` takes a :class:`RandomField`, a distribution, or a
            list of :class:`Region`. A vector of either takes a list with a law, a number or
            ``None`` for each component. A tuple of coefficients takes a :class:`Correlated`. Each
            may stand in ``a``, ``L``, a Dirichlet value or the output, or be a history Function,
            which gives an uncertain initial condition.
        bcs: The Dirichlet conditions.
        petsc_options: Options for the KSP, whose ``ksp_rtol`` defaults to 1e-12. Without any,
            the solver is chosen by trial.
        name: What reports call the model.
        cost: The cost of one sample; measured if ``None``.
        load_steps: A ``Constant``, such as the time, and the values that it takes in turn. The
            operator is factorised once for a sample, and again only after it has changed.
        history: Maps each history ``Function`` to the ``Function`` or UFL expression whose value
            it takes after each step. Every sample starts from the values that the history has when
            the model is made.
        initial: Maps a history ``Function`` to a UFL expression to start from instead, which may
            hold parameters.
        update: Called before each step is assembled, when the ``Constant`` has its value; to
            interpolate a Dirichlet value or a source that changes in time.
        every_step: Return the outputs after every step, one step after another.
        nullspace: The ``PETSc.NullSpace`` of a singular operator. The solution is orthogonal to it.

    Examples:
        A bar of uncertain stiffness, held at one end and loaded along its length:

        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> line = mesh.create_unit_interval(MPI.COMM_SELF, 8)
        >>> V = fem.functionspace(line, ("Lagrange", 1))
        >>> k = fem.Function(fem.functionspace(line, ("DG", 0)))
        >>> u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
        >>> a, L = k * u.dx(0) * v.dx(0) * ufl.dx, 2 * v * ufl.dx
        >>> bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
        >>> given = {"u": uh, "bcs": bcs, "parameters": {k: cvs.lognormal(1.0, 0.5)}}
        >>> bar = cvs.LinearModel(a, L, output=cvs.PointValue(uh, [1.0]), **given)
        >>> round(cvs.estimate(bar, seed=1).mean.value, 2)
        1.25
    """

    _solver: LinearSolver

    @refusing_compiled
    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        u: fem.Function | Sequence[fem.Function],
        output: Any,
        parameters: Mapping[Any, Any],
        bcs: Sequence[fem.DirichletBC] = (),
        petsc_options: Mapping[str, Any] | None = None,
        name: str | None = None,
        cost: float | None = None,
        load_steps: tuple[fem.Constant, Sequence[Any]] | None = None,
        history: Mapping[fem.Function, Any] | None = None,
        initial: Mapping[fem.Function, Any] | None = None,
        update: Callable[[], None] | None = None,
        every_step: bool = False,
        nullspace: Any = None,
    ) -> None:
        unknowns = Unknowns(u)
        forms = unknowns.joined("a", a, 2), unknowns.joined("L", L, 1)
        constraints = Constraints(bcs, unknowns)
        stepping = Stepping(unknowns, load_steps, history, initial, update)
        null_space = (
            None if nullspace is None else NullSpace(nullspace, unknowns, constraints.fixed)
        )
        options = checked_options(petsc_options)
        solver = LinearSolver(*forms, unknowns, constraints, stepping, options, null_space)
        super().__init__(solver, output, parameters, every_step, name, cost)

    @property
    def solver(self) -> str:
        """How samples are assembled and solved, in words."""
        with self.restore_on_exit():
            self._solver.ensure_ready(self._context)
        return self._solver.description

    @property
    def marginals(self) -> list[Marginal]:
        """The map to physical values of each random input."""
        return [slot.input.marginal for slot in self._binding.slots]

    def project(self, derivatives: Derivatives | None, reduction: Reduction) -> dict[str, Any]:
        """Return the arrays of a reduced model. Collective."""
        if self.has_steps:
            self.prepare()
            return stepped_arrays(
                self._solver, self._binding, self._outputs, self._train, reduction
            )
        assert isinstance(derivatives, FormDerivatives)
        return reduced_arrays(self._solver, self._outputs, derivatives, reduction)

    def _train(self, theta: Array) -> Iterator[bool]:
        try:
            with Interrupts.solving(alone=self.comm.size == 1):
                yield from self._steps(theta)
        except Exception as error:  # the user's update may raise anything; the run deals with it
            raise SolverError(f"a training solve failed: {error}") from error
