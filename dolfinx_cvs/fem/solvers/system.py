"""The PETSc vectors and solvers of a model: created once, refilled for each sample."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import la
from petsc4py import PETSc

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.numbering import Numbering
from dolfinx_cvs.fem.pattern import Pattern
from dolfinx_cvs.fem.solvers.matrix import Matrix
from dolfinx_cvs.fem.solvers.null_space import NullSpace
from dolfinx_cvs.fem.solvers.petsc import (
    PREFIX,
    can_transpose,
    direct_options,
    options_set,
    reason_name,
    remembers_solves,
    set_blocks,
    unused_options,
    without_atol,
)
from dolfinx_cvs.fem.solvers.singularity import null_vector
from dolfinx_cvs.fem.solvers.strategy import Strategy
from dolfinx_cvs.models.errors import SolverError

log = logging.getLogger(__name__)

TIGHT = 1e-13  # as near to a direct solve as an iteration comes
SINGULAR = (
    "the linear system is singular or the solver did not converge: {}. Check the boundary "
    "conditions, and that no coefficient can vanish; if it is singular on purpose, give nullspace="
)


class LinearSystem:
    """Solves for the unknowns that Dirichlet conditions leave free.

    Right-hand sides are local contributions, and solutions are local vectors with their ghosts.
    Solutions vanish on the constrained unknowns.

    Args:
        numbering: The unknowns.
        pattern: The layout of the local matrix entries.
        fixed: Which local unknowns are constrained.
        nominal: The entries of the nominal matrix.
        renumber: In serial, number the unknowns so that PETSc's own factors stay sparse.
        null_space: The null space of all its matrices, if they have one.
        kind: PETSc's type of the matrix.

    Attributes:
        strategy: How systems are solved.
        fallbacks: What is tried in turn when that fails.
        latest: The strategy that gave the last solution.
        latest_residual: Its relative residual, if that was computed.
        blocks: The unknowns of each block, for a preconditioner that splits them.
    """

    def __init__(
        self,
        numbering: Numbering,
        pattern: Pattern,
        fixed: Array,
        nominal: Array,
        renumber: bool = False,
        null_space: NullSpace | None = None,
        kind: str = "aij",
    ) -> None:
        self.numbering, self.pattern, self.comm = numbering, pattern, numbering.comm
        self.owned, self.size = numbering.owned, numbering.size
        self._fixed = np.flatnonzero(fixed)
        self._ghosted = numbering.vector()
        self.renumbered = renumber
        self.null_space = null_space
        self.blocks: Mapping[str, Array] = {}
        self._held = held = fixed if null_space is None else fixed | null_space.pinned
        self._operator, self._kind = Matrix(numbering, pattern, held, renumber, kind), kind
        self._preconditioner: Matrix | None = None
        free = ~held[pattern.rows] & ~held[pattern.columns]
        largest = self.comm.allreduce(np.abs(nominal[free]).max(initial=0.0), MPI.MAX)
        # A power of two, so that it changes no digit.
        self._unit = float(2.0 ** np.frexp(largest)[1]) if np.isfinite(largest) else 1.0
        self.matrix, self._place = self._operator.petsc, self._operator.place
        self._x, self._b, self._work, self._scaling, self.diagonal = (
            self.matrix.createVecRight() for _ in range(5)
        )
        self._nominal: Any = None
        self._proven: Strategy | None = None
        self._transposed: tuple[tuple[int, int], Any] | None = None
        self._strategies: dict[int, Strategy] = {}
        self.symmetric = False
        self.fallbacks: list[Strategy] = []
        # The last resort accepts what an ill-conditioned system leaves, but not a singular one.
        robust = direct_options(symmetric=False, ordering=None)
        self.strategy = Strategy("refactorisation with pivoting", robust, acceptable=1e-3)
        self.latest, self.latest_residual = self.strategy, 0.0
        self.load(nominal)
        self.matrix.getDiagonal(self.diagonal)

    @property
    def has_second_matrix(self) -> bool:
        """Whether preconditioners are made of another matrix than the operator."""
        return self._preconditioner is not None

    @property
    def preconditioning_matrix(self) -> PETSc.Mat:
        """The matrix that a preconditioner is made of, unless that is the nominal one."""
        return (self._preconditioner or self._operator).petsc

    def precondition_with(self, pattern: Pattern, entries: Array) -> None:
        """Make preconditioners of a second matrix, whose entries :meth:`load` then takes too."""
        self._preconditioner = Matrix(self.numbering, pattern, self._held, kind=self._kind)
        self.load(self._loaded, entries)

    def load(self, entries: Array, preconditioner: Array | None = None) -> None:
        """Refill the matrix, and the second one if there is one."""
        self._loaded, self._loaded_preconditioner = entries, preconditioner
        self._fill(self.strategy.keeps_units)

    def keep_as_nominal(self) -> None:
        """Keep a copy of the present matrix for preconditioning."""
        self._nominal = self.matrix.copy()

    def accumulate(self, contributions: Array) -> Array:
        """Sum local contributions on their owners; zero on ghosts and constrained unknowns."""
        total = contributions.copy()
        if self.comm.size > 1:
            self._ghosted.array[:] = total
            self._ghosted.scatter_reverse(la.InsertMode.add)
            total[:] = self._ghosted.array
        total[self._fixed] = total[self.owned :] = 0.0
        return total

    def spread(self, owned: Array) -> Array:
        """Return the local vector, ghosts included, that has these owned values."""
        if self.comm.size == 1:
            return owned.copy()
        self._ghosted.array[: self.owned] = owned[: self.owned]
        self._ghosted.scatter_forward()
        return np.array(self._ghosted.array)

    def solve(
        self,
        contributions: Array,
        *,
        guess: Array | None = None,
        transpose: bool = False,
        strategy: Strategy | None = None,
        trust_factors: bool = False,
        is_sample: bool = False,
    ) -> Array:
        """Solve with the present matrix.

        Args:
            contributions: The local right-hand side.
            guess: Where to start, for a solve that is only as precise as the outputs need.
                Without it, the solve is to full precision.
            transpose: Solve with the transposed matrix.
            strategy: Use this strategy alone.
            trust_factors: Skip the check of a direct solve whose factors have passed one already.
            is_sample: Whether the right-hand side is the user's load, for which alone the user's
                absolute tolerance and initial guess are meant.

        Raises:
            SolverError: If neither the strategy nor a fallback gives a solution.
        """
        rhs = self.accumulate(contributions)[: self.owned]
        if (null := self.null_space) is not None:
            rhs = null.removed(rhs) if null.is_left or transpose else rhs
            rhs[null.pinned[: self.owned]] = 0.0
            guess = None if guess is None else null.vanishing_at_pins(guess)
        errors = []
        for candidate in [strategy] if strategy else [self.strategy, *self.fallbacks]:
            try:
                solution = self._solve(candidate, rhs, guess, transpose, trust_factors, is_sample)
            except SolverError as error:
                log.debug("solving by %s failed: %s", candidate.name, error)
                errors.append(error)
                guess, trust_factors = None, False
            else:
                self.latest = candidate
                break
        else:
            raise errors[0 if self.strategy.is_users else -1]
        return null.removed(solution) if null and (null.is_left or not transpose) else solution

    def drop_failed_strategies(self) -> None:
        """Start from now on with the strategy that gave the last solution. Collective."""
        while self.strategy is not self.latest:
            self.release(self.strategy)
            self.strategy = self.fallbacks.pop(0)

    def begin_sample(self) -> None:
        """Keep a user's solver from reusing another sample's solution or factors. Collective."""
        self._x.zeroEntries()
        for strategy in (self.strategy, *self.fallbacks):
            if strategy.is_users and remembers_solves(strategy.options):
                self.release(strategy)

    def residual(self, contributions: Array, solution: Array) -> Array:
        """Return what a solution leaves of a load, summed as by :meth:`accumulate`."""
        return self.accumulate(contributions - self.pattern.matrix(self._loaded) @ solution)

    def _solve(
        self,
        strategy: Strategy,
        rhs: Array,
        guess: Array | None,
        transpose: bool,
        trust: bool,
        is_sample: bool,
    ) -> Array:
        """Solve for an owned right-hand side by one strategy, and check the solution."""
        x, b, self.latest_residual = self._x, self._b, 0.0
        scaling = self._rescale(strategy)
        b.array[self._place] = rhs if strategy.keeps_units else rhs / self._unit
        if strategy.scaled:
            b.array[:] *= scaling
        if not is_sample:
            x.zeroEntries()
        start: Array | float = 0.0
        if guess is not None and strategy.options["ksp_type"] != "preonly":
            # Solving for the correction spares PETSc a preconditioned norm of the whole load.
            start = guess[: self.owned]
            x.array[self._place] = start
            x.array[:] /= scaling
            self.matrix.mult(x, self._work)
            b.axpy(-1.0, self._work)
        if not np.isfinite(size := b.norm()):
            raise SolverError("the load or a coefficient is not finite (NaN or infinity)")
        if size == 0.0:
            return self.spread(start + np.zeros(self.owned))
        transpose = transpose and not self.symmetric
        rtol = TIGHT if guess is None and strategy.nominal else strategy.rtol
        try:
            self._run(strategy, rtol, transpose, is_sample and strategy.keeps_units)
        except PETSc.Error as error:
            # PETSc leaves its solver half set up, and the vectors locked.
            strategy.ksp = self._transposed = None
            self._x, self._b = self.matrix.createVecs()
            raise SolverError(f"PETSc rejects its options or a singular system: {error}") from error
        proven = trust and self._proven is strategy and strategy.options["ksp_type"] == "preonly"
        # An iteration on the nominal factors has a better measure, its preconditioned residual.
        if strategy.acceptable is None or not (strategy.nominal or proven):
            (self.matrix.multTranspose if transpose else self.matrix.mult)(x, self._work)
            self._work.axpy(-1.0, b)
            self.latest_residual = residual = self._work.norm() / size
            if not residual < (strategy.acceptable or np.inf):
                self._fail(f"the solution leaves a relative residual of {residual:.1e}")
            self._proven = strategy
        return self.spread(start + (x.array_r * scaling)[self._place])

    def distrust_trials(self) -> None:
        """Stop relying on what was learnt from matrices that may no longer be typical."""
        self.symmetric = False
        if self.strategy.is_users or self.strategy.rtol is None:
            return
        self.strategy.rtol = min(self.strategy.rtol, 1e-11)
        if self.fallbacks:  # Cholesky's method is then caught on a skew matrix
            self.strategy.acceptable = min(self.strategy.acceptable or np.inf, 1e-7)

    def null_vector(self) -> Array | None:
        """Return the owned entries of a null vector of the present matrix, if there is one."""
        if self.strategy.ksp is None:  # the load was zero
            anything = self.spread(np.random.default_rng(0).random(self.owned))
            anything[self._fixed] = 0.0
            self.solve(self.pattern.matrix(self._loaded) @ anything)
        null = None if self.strategy.ksp is None else null_vector(self.strategy.ksp)
        return None if null is None else null[self._place]

    def release(self, strategy: Strategy) -> None:
        """Free a strategy's solver. Collective."""
        if strategy.ksp is not None:
            strategy.ksp.destroy()
            strategy.ksp = None

    def destroy(self) -> None:
        """Free all PETSc objects. Collective."""
        self._drop_transposed()
        for strategy in self._strategies.values():
            self.release(strategy)
        vectors = self._x, self._b, self._work, self._scaling, self.diagonal
        for item in (self.preconditioning_matrix, self.matrix, self._nominal, *vectors):
            if item is not None:
                item.destroy()

    def _fill(self, keeps_units: bool) -> None:
        self._keeps_units, self._is_scaled = keeps_units, False
        self._proven = None
        factors = (1.0, self._unit) if keeps_units else (1 / self._unit, 1.0)
        self._operator.fill(self._loaded, *factors)
        if self._preconditioner is not None and self._loaded_preconditioner is not None:
            self._preconditioner.fill(self._loaded_preconditioner, *factors)

    def _rescale(self, strategy: Strategy) -> Array | float:
        """Give the matrix a strategy's units and diagonal; return the factor on each unknown."""
        scaled = strategy.scaled
        if (self._is_scaled and not scaled) or self._keeps_units != strategy.keeps_units:
            self._fill(strategy.keeps_units)
        if scaled and not self._is_scaled:
            self.matrix.getDiagonal(self._scaling)
            self._scaling.pointwiseDivide(self.diagonal, self._scaling)
            self._scaling.sqrtabs()
            self.matrix.diagonalScale(self._scaling, self._scaling)
            self._is_scaled = True
        return np.asarray(self._scaling.array_r) if scaled else 1.0

    def _run(self, strategy: Strategy, rtol: float | None, transpose: bool, atol: bool) -> None:
        first = strategy.ksp is None
        # A user's preconditioner may make inner solvers anew for each matrix.
        may_read_options = first or transpose or strategy.is_users
        with options_set(strategy.options) if may_read_options else nullcontext():
            if first:
                source = self._nominal if strategy.nominal else self.preconditioning_matrix
                strategy.ksp = self._solver(self.matrix, source, rtol)
                self._strategies[id(strategy)] = strategy
                self._inherit_factors(strategy)
            ksp = strategy.ksp
            if strategy.nominal:
                ksp.setTolerances(rtol=rtol)
            copied = transpose and not can_transpose(ksp.getPC())
            if copied:
                ksp = self._transposed_solver(strategy, rtol)
            with without_atol(ksp) if strategy.is_users and not atol else nullcontext():
                (ksp.solveTranspose if transpose and not copied else ksp.solve)(self._b, self._x)
            if first:
                strategy.unused = unused_options(strategy.options)
        if ksp.getConvergedReason() <= 0:
            reason = reason_name(ksp)
            if reason.startswith("DIVERGED_PC"):  # MUMPS does not get over a failed factorisation
                self.release(strategy)
            self._fail(f"PETSc stopped with {reason}")

    def _solver(self, matrix: PETSc.Mat, source: PETSc.Mat, rtol: float | None) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self.comm)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(matrix, source)
        ksp.setTolerances(rtol=rtol)
        ksp.setFromOptions()
        ksp.setErrorIfNotConverged(False)  # that is an error in any case, with a better message
        set_blocks(ksp, self.blocks)
        return ksp

    def _transposed_solver(self, strategy: Strategy, rtol: float | None) -> PETSc.KSP:
        """Return the solver of a transposed copy of the matrix, kept until that changes."""
        state = id(strategy), self.matrix.stateGet()
        if self._transposed is None or self._transposed[0] != state:
            self._drop_transposed()
            matrices = filter(None, (self._operator, self._preconditioner))
            copies = [matrix.petsc.transpose(PETSc.Mat()) for matrix in matrices]
            self._transposed = state, self._solver(copies[0], copies[-1], rtol)
            for copy in copies:
                copy.destroy()
        return self._transposed[1]

    def _drop_transposed(self) -> None:
        if self._transposed is not None:
            self._transposed[1].destroy()
            self._transposed = None

    def _inherit_factors(self, strategy: Strategy) -> None:
        donor, strategy.heir_of = strategy.heir_of, None
        if donor is not None and donor.ksp is not None:
            factors = donor.ksp.getPC()
            factors.setReusePreconditioner(True)
            factors.setOperators(self.matrix, self._nominal)
            strategy.ksp.setPC(factors)
            self.release(donor)

    def _fail(self, symptom: str) -> None:
        if not np.isfinite(self.matrix.norm()):
            raise SolverError("the matrix is not finite: a coefficient is NaN or infinite")
        raise SolverError(SINGULAR.format(symptom))
