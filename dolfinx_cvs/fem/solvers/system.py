"""The PETSc vectors and solvers of a model: created once, refilled for each sample."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.assembly import Pattern
from dolfinx_cvs.fem.meshes import mesh_comm
from dolfinx_cvs.fem.solvers.matrix import Matrix
from dolfinx_cvs.fem.solvers.null_space import NullSpace
from dolfinx_cvs.fem.solvers.petsc import (
    PREFIX,
    can_transpose,
    direct_options,
    options_set,
    reason_name,
    set_blocks,
)
from dolfinx_cvs.fem.solvers.singularity import null_vector
from dolfinx_cvs.models.errors import SolverError
from dolfinx_cvs.runtime.parallel import summed

log = logging.getLogger(__name__)

TIGHT = 1e-13  # as near to a direct solve as an iteration comes
BALANCED = 1e-6  # of a load: what may be left at the pins, where all other errors add up
UNBALANCED = (
    "the load is not in the range of the singular operator, so there is no solution; the operator "
    "is not symmetric, so nullspace does not tell which part of the load to remove"
)


@dataclass
class Strategy:
    """A way to solve.

    Attributes:
        name: What reports call it.
        options: PETSc's options.
        rtol: The tolerance of an iterative solver.
        nominal: Precondition with the nominal matrix, whose factors are then never recomputed.
        scaled: Scale each system to the nominal diagonal first.
        acceptable: The largest relative residual of a solution.
        heir_of: A direct strategy that holds the nominal factors, which this one takes over.
    """

    name: str
    options: Mapping[str, Any]
    rtol: float = 1e-12
    nominal: bool = False
    scaled: bool = False
    acceptable: float = 1e-5
    heir_of: Strategy | None = field(default=None, repr=False)
    ksp: Any = field(default=None, repr=False)


class LinearSystem:
    """Solves for the unknowns that Dirichlet conditions leave free.

    Right-hand sides are local contributions, and solutions are local vectors with their ghosts.
    Solutions vanish on the constrained unknowns.

    Args:
        space: The function space.
        pattern: The layout of the local matrix entries.
        fixed: Which local unknowns are constrained.
        nominal: The entries of the nominal matrix.
        renumber: In serial, number the unknowns so that PETSc's own factors stay sparse.
        null_space: The null space of all its matrices, if they have one.

    Attributes:
        strategy: How systems are solved.
        fallback: What is tried when that fails.
        blocks: The unknowns of each block, for a preconditioner that splits them.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        pattern: Pattern,
        fixed: Array,
        nominal: Array,
        renumber: bool = False,
        null_space: NullSpace | None = None,
    ) -> None:
        self.space, self.pattern = space, pattern
        self.comm = mesh_comm(space.mesh)
        index_map, bs = space.dofmap.index_map, space.dofmap.index_map_bs
        self.owned, self.size = index_map.size_local * bs, index_map.size_global * bs
        self._fixed = np.flatnonzero(fixed)
        self._ghosted = fem.create_vector(space)
        self.renumbered = renumber
        self.null_space = null_space
        self.blocks: Mapping[str, Array] = {}
        held = fixed if null_space is None else fixed | null_space.pinned
        self._operator = Matrix(space, pattern, held, nominal, renumber)
        self.matrix, self._place = self._operator.petsc, self._operator.place
        self._x, self._b, self._work, self._scaling, self.diagonal = (
            self.matrix.createVecRight() for _ in range(5)
        )
        self._nominal: Any = None
        self._transposed: tuple[tuple[int, int], Any] | None = None
        self._strategies: list[Strategy] = []
        self.symmetric = False
        self.fallback: Strategy | None = None
        # The last resort accepts what an ill-conditioned system leaves, but not a singular one.
        robust = direct_options(symmetric=False, ordering=None)
        self.strategy = Strategy("refactorisation with pivoting", robust, acceptable=1e-3)
        self.load(nominal)
        self.matrix.getDiagonal(self.diagonal)

    def load(self, entries: Array) -> None:
        """Refill the matrix."""
        self._loaded, self._is_scaled = entries, False
        self._proven: Strategy | None = None
        self._operator.fill(entries)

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
    ) -> Array:
        """Solve with the present matrix.

        Args:
            contributions: The local right-hand side.
            guess: Where to start, for a solve that is only as precise as the outputs need.
                Without it, the solve is to full precision.
            transpose: Solve with the transposed matrix.
            strategy: Use this strategy alone.
            trust_factors: Skip the check of a direct solve whose factors have passed one already.

        Raises:
            SolverError: If neither the strategy nor its fallback gives a solution.
        """
        rhs = self.accumulate(contributions)[: self.owned] * self._operator.scale
        if (null := self.null_space) is not None:
            rhs = null.removed(rhs) if null.is_left or transpose else rhs
            rhs[null.pinned[: self.owned]] = 0.0
            guess = None if guess is None else null.vanishing_at_pins(guess)
        try:
            solution = self._solve(strategy or self.strategy, rhs, guess, transpose, trust_factors)
        except SolverError as error:
            if strategy or self.fallback is None:
                raise
            log.debug("turning to %s: %s", self.fallback.name, error)
            solution = self._solve(self.fallback, rhs, None, transpose, False)
        return null.removed(solution) if null and (null.is_left or not transpose) else solution

    def imbalance(self, contributions: Array) -> float:
        """Return the share of a load that is removed from it, since it lies in the null space."""
        if self.null_space is None or not self.null_space.is_left:
            return 0.0
        load, vectors = self.accumulate(contributions), self.null_space.vectors
        gross = summed(self.comm, np.abs(vectors) @ np.abs(load))
        return float(
            (np.abs(self.null_space.components(load)) / np.where(gross > 0, gross, 1.0)).max()
        )

    def check_balance(self, contributions: Array, solution: Array) -> None:
        """Check the equations of the pinned unknowns, where no part of the load can be removed."""
        if self.null_space is None or self.null_space.is_left:
            return
        residual = self.accumulate(contributions - self.pattern.matrix(self._loaded) @ solution)
        sizes = residual[self.null_space.pinned], self.accumulate(contributions)
        left, load = summed(self.comm, [np.abs(values).sum() for values in sizes])
        if left > max(BALANCED, 10 * self.strategy.rtol) * load:
            raise SolverError(UNBALANCED)

    def _solve(
        self, strategy: Strategy, rhs: Array, guess: Array | None, transpose: bool, trust: bool
    ) -> Array:
        """Solve for an owned, scaled right-hand side by one strategy, and check the solution."""
        x, b = self._x, self._b
        scaling = self._rescale(strategy.scaled)
        b.array[self._place] = rhs
        if strategy.scaled:
            b.array[:] *= scaling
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
        try:
            self._run(
                strategy, TIGHT if guess is None and strategy.nominal else strategy.rtol, transpose
            )
        except PETSc.Error as error:
            # PETSc leaves its solver half set up, and the vectors locked.
            strategy.ksp = self._transposed = None
            self._x, self._b = self.matrix.createVecs()
            raise SolverError(f"PETSc rejects its options or a singular system: {error}") from error
        proven = trust and self._proven is strategy and strategy.options["ksp_type"] == "preonly"
        # An iteration on the nominal factors has a better measure, its preconditioned residual.
        if not (strategy.nominal or proven):
            (self.matrix.multTranspose if transpose else self.matrix.mult)(x, self._work)
            self._work.axpy(-1.0, b)
            if not (residual := self._work.norm() / size) <= strategy.acceptable:
                self._fail(f"the solution leaves a relative residual of {residual:.1e}")
            self._proven = strategy
        return self.spread(start + (x.array_r * scaling)[self._place])

    def distrust_trials(self) -> None:
        """Stop relying on what was learnt from matrices that may no longer be typical."""
        self.symmetric = False
        self.strategy.rtol = min(self.strategy.rtol, 1e-11)
        if self.fallback is not None:  # Cholesky's method is then caught on a skew matrix
            self.strategy.acceptable = min(self.strategy.acceptable, 1e-7)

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
        for strategy in self._strategies:
            self.release(strategy)
        vectors = self._x, self._b, self._work, self._scaling, self.diagonal
        for item in (self.matrix, *vectors, *[self._nominal] * (self._nominal is not None)):
            item.destroy()

    def _rescale(self, scaled: bool) -> Array | float:
        """Give the matrix the nominal diagonal, or its own; return the factor on each unknown."""
        if self._is_scaled and not scaled:
            self.load(self._loaded)
        if scaled and not self._is_scaled:
            self.matrix.getDiagonal(self._scaling)
            self._scaling.pointwiseDivide(self.diagonal, self._scaling)
            self._scaling.sqrtabs()
            self.matrix.diagonalScale(self._scaling, self._scaling)
            self._is_scaled = True
        return np.asarray(self._scaling.array_r) if scaled else 1.0

    def _run(self, strategy: Strategy, rtol: float, transpose: bool) -> None:
        first = strategy.ksp is None
        with options_set(strategy.options) if first else nullcontext():
            if first:
                strategy.ksp = self._solver(
                    self.matrix, self._nominal if strategy.nominal else None, rtol
                )
                self._strategies.append(strategy)
                self._inherit_factors(strategy)
            ksp = strategy.ksp
            if strategy.nominal:
                ksp.setTolerances(rtol=rtol)
            if not transpose:
                ksp.solve(self._b, self._x)
            elif can_transpose(ksp.getPC()):
                ksp.solveTranspose(self._b, self._x)
            else:
                ksp = self._solve_transposed(strategy, rtol)
        if ksp.getConvergedReason() <= 0:
            self._fail(f"PETSc stopped with {reason_name(ksp)}")

    def _solver(self, matrix: PETSc.Mat, nominal: PETSc.Mat | None, rtol: float) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self.comm)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(matrix, nominal)
        ksp.setTolerances(rtol=rtol)
        ksp.setFromOptions()
        set_blocks(ksp, self.blocks)
        return ksp

    def _solve_transposed(self, strategy: Strategy, rtol: float) -> PETSc.KSP:
        """Solve with a transposed copy of the matrix, which is kept until that changes."""
        state = id(strategy), self.matrix.stateGet()
        with options_set(strategy.options):
            if self._transposed is None or self._transposed[0] != state:
                self._drop_transposed()
                copy = self.matrix.transpose(PETSc.Mat())
                self._transposed = state, self._solver(copy, None, rtol)
                copy.destroy()
            self._transposed[1].solve(self._b, self._x)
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
        raise SolverError(
            f"the linear system is singular or the solver did not converge: {symptom}. "
            "Check the boundary conditions, and that no coefficient can vanish; if it is singular "
            "on purpose, give nullspace="
        )
