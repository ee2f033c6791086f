"""The model of a linear variational problem."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from dolfinx import fem

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.binding.laws import whole_functions
from dolfinx_cvs.fem.compiled import refusing_compiled
from dolfinx_cvs.fem.components import is_view
from dolfinx_cvs.fem.derivatives import FormDerivatives
from dolfinx_cvs.fem.jit import Compiler
from dolfinx_cvs.fem.model import FiniteElementModel
from dolfinx_cvs.fem.reduction.projection import reduced_arrays
from dolfinx_cvs.fem.reduction.steps import stepped_arrays
from dolfinx_cvs.fem.solvers.constraints import Constraints
from dolfinx_cvs.fem.solvers.linear import LinearSolver
from dolfinx_cvs.fem.solvers.null_space import NullSpace
from dolfinx_cvs.fem.solvers.options import UserOptions
from dolfinx_cvs.fem.solvers.stepping import Stepping
from dolfinx_cvs.fem.unknowns import Unknowns
from dolfinx_cvs.inputs.marginals import Marginal
from dolfinx_cvs.models.capabilities import Derivatives, Reducible, Reduction
from dolfinx_cvs.models.errors import NotReducibleError, SolverError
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
            ``None`` for each component, and a mixed Function one for each part. A tuple of
            coefficients takes a :class:`Correlated`. Each may stand in ``a``, ``L``, a Dirichlet
            value or the output, or be a history Function, which gives an uncertain initial
            condition.
        bcs: The Dirichlet conditions.
        petsc_options: Options for the KSP, which mean what they mean in PETSc; only ``ksp_rtol``
            defaults to 1e-12. Without any, the solver is chosen by trial.
        name: What reports call the model.
        cost: The cost of one sample; measured if ``None``.
        load_steps: A ``Constant``, such as the time, and the values that it takes in turn. The
            operator is factorised once for a sample, and again only after it has changed.
        history: Maps each history ``Function`` to the ``Function`` or UFL expression whose value
            it takes after each step. Every sample starts from the values that the history has when
            the model is made.
        initial: Maps a history ``Function`` to a UFL expression to start from instead, which may
            hold parameters.
        update: Called before each step is assembled, when the ``Constant`` has its value; for
            data that UFL cannot express. What it writes to, and ``u``, start every sample from the
            values that they have when the model is made.
        every_step: Return the outputs after every step, one step after another.
        nullspace: The ``PETSc.NullSpace`` of a singular operator. The solution is orthogonal to it.
        P: A bilinear form, or its blocks, of which ``petsc_options`` make their preconditioner.
        kind: As for ``LinearProblem``. A type of PETSc matrix serves ``petsc_options``; blocks
            always share one matrix, which ``fieldsplit`` can split.
        petsc_options_prefix: Options that PETSc's own database holds under this prefix, as from the
            command line, are added to ``petsc_options``.
        form_compiler_options: As for ``LinearProblem``.
        jit_options: As for ``LinearProblem``.
        entity_maps: The maps from ``create_submesh``, for blocks, coefficients or outputs on
            submeshes.
        dirichlet_values: Maps the ``Function`` of a Dirichlet condition to the UFL expression that
            it is interpolated from in every step. That may hold parameters and the time.
        read_history: Whether outputs read the history of before the step (``"old"``), as a rate
            does, or of after it (``"new"``), as an accumulated strain does; or a dict of those by
            output. By default they read the old one, with a warning where that is in doubt.
        reset: Functions, Constants and NumPy arrays that ``update`` changes and also reads, and
            that stand in no form.
        check: Whether to make a few trial solves that show if ``update`` carries state from one
            sample to the next. Pass ``False`` if it draws random numbers of its own.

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
    ) -> None:
        compiler = Compiler(entity_maps, form_compiler_options, jit_options)
        unknowns = Unknowns(u, compiler, whole_functions(parameters, history))
        forms = unknowns.joined("a", a, 2), unknowns.joined("L", L, 1)
        preconditioner = None if P is None else unknowns.joined("P", P, 2)
        constraints = Constraints(bcs, unknowns, dirichlet_values)
        stepping = Stepping(unknowns, load_steps, history, initial, update)
        null_space = (
            None if nullspace is None else NullSpace(nullspace, unknowns, constraints.fixed)
        )
        options = UserOptions(petsc_options, petsc_options_prefix, kind)
        solver = LinearSolver(
            *forms, preconditioner, unknowns, constraints, stepping, options, null_space
        )
        super().__init__(
            solver, output, parameters, every_step, name, cost, read_history, reset, check
        )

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
        if not self._solver.unknowns.is_on_one_mesh:
            raise NotReducibleError("the forms hold submeshes or a block of real numbers")
        if any(map(is_view, self._solver.stepping.history)):
            raise NotReducibleError("a key of history is a part of a Function")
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
