"""The equations of one step of a nonlinear problem, and PETSc's SNES for them."""

from __future__ import annotations

import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import la
from petsc4py import PETSc

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.assembly import LocalForm
from dolfinx_cvs.fem.coefficients import Snapshot
from dolfinx_cvs.fem.solvers import petsc
from dolfinx_cvs.fem.solvers.constraints import Constraints
from dolfinx_cvs.fem.solvers.matrix import Lifting, Matrix
from dolfinx_cvs.fem.solvers.null_space import NullSpace
from dolfinx_cvs.fem.solvers.options import UserOptions
from dolfinx_cvs.fem.solvers.update import Update
from dolfinx_cvs.fem.unknowns import Unknowns
from dolfinx_cvs.runtime.parallel import summed

# Unless the user gives tolerances: the solver's error must stay far below any error bar. PETSc's
# default for both is enough where the iteration gets no further.
TOLERANCE = 1e-10
PETSC_TOLERANCE = 1e-8
NATIVE_FACTOR_UP_TO = 5000  # unknowns, up to which PETSc's own LU factors beat those of MUMPS
POINTS_ON_WAY = 16  # at which a recovery is checked; a shorter unstable stretch may be missed
# The residual of a slender structure grows by many decades before it falls.
FULL_STEPS = {"snes_linesearch_type": "basic", "snes_divergence_tolerance": 1e300}


@dataclass(frozen=True)
class Attempt:
    """How a run of the SNES ended.

    Attributes:
        failure: PETSc's reason, unless it has converged.
        norms: The residual's norm at each iteration.
        left: That at the end.
        first_move: How far the first iteration went.
        whole_move: How far the last iterate lies from the start.
    """

    failure: str | None
    norms: list[float]
    left: float
    first_move: float = 0.0
    whole_move: float = 0.0


class NonlinearSystem:
    """Solves ``F(u) = (1 - share) F(start)``, with the Dirichlet values moved by that share.

    That is Newton's homotopy: a share of one is the step's own problem, and a smaller one a part of
    its load. As in DOLFINx, the residual of a constrained unknown is its distance from its value.
    Every method is collective.

    Args:
        forms: The residual, the Jacobian and, if the user has one, the preconditioner.
        unknowns: The solution.
        constraints: The Dirichlet conditions.
        update: The user's code for each iterate.
        options: The user's options.
        null_space: The Jacobian's null space, if the user has declared one.

    Attributes:
        x: The owned values of the iterate.
        unused: The user's options that PETSc has not read.
        at_pins: What this rank's pinned equations left in the last residual.
    """

    def __init__(
        self,
        forms: list[LocalForm],
        unknowns: Unknowns,
        constraints: Constraints,
        update: Update,
        options: UserOptions,
        null_space: NullSpace | None,
    ) -> None:
        self._unknowns, self._constraints, self._update = unknowns, constraints, update
        self._given, self._null_space, self._comm = options.values, null_space, unknowns.comm
        defaults = self._default_linear_solver()
        self._options = {"snes_rtol": TOLERANCE, "snes_stol": TOLERANCE} | defaults | self._given
        self._forms = forms[:2] if defaults else forms  # a factorisation needs no preconditioner
        self.unused, self.at_pins = set(self._given), 0.0

        numbering, fixed = unknowns.numbering, constraints.fixed
        self._owned, self._ghosted = numbering.owned, numbering.vector()
        self._fixed = np.flatnonzero(fixed)
        self._kinds = [dofs[(dofs < self._owned) & ~fixed[dofs]] for dofs in numbering.kinds()]
        self._kinds.append(self._fixed[self._fixed < self._owned])
        held = fixed if null_space is None else fixed | null_space.pinned
        patterns = [form.pattern for form in self._forms if form.pattern is not None]
        self._lifting = Lifting(patterns[0], fixed)
        kind = "aij" if defaults else options.matrix_type
        self._matrices = [Matrix(numbering, pattern, held, kind=kind) for pattern in patterns]
        if self._options.get("pc_type") not in ("lu", "cholesky"):
            petsc.set_rigid_body_modes(numbering, self._matrices[-1].petsc)
        self.x, self._residual = self._matrices[0].petsc.createVecs()
        self._solvers: dict[bool, Any] = {}
        self._jacobian: Array | None = None
        self._norms: list[float] = []
        self.begin_sample()
        self.begin_step()

    @property
    def ksp(self) -> Any:
        """The linear solver of the last attempt, if that has used one."""
        return self._latest.getKSP() if self._latest.getLinearSolveIterations() else None

    @property
    def has_iterated(self) -> bool:
        """Whether the last attempt had anything to do."""
        return len(self._norms) > 1

    @property
    def may_take_full_steps(self) -> bool:
        """Whether this is Newton's method, with a line search that the user has not chosen."""
        is_newton = self._given.get("snes_type", "newtonls") == "newtonls"
        return is_newton and "snes_linesearch_type" not in self._given

    def begin_sample(self) -> None:
        """Forget all earlier solves."""
        self._typical = np.zeros(len(self._kinds))
        while petsc.remembers_solves(self._given) and self._solvers:
            self._solvers.popitem()[1].destroy()

    def begin_step(self) -> None:
        """Start the homotopy from the present solution."""
        self._start, self._share = self._unknowns.values.copy(), 1.0
        self._at_start: Array | None = None
        self._boundary: Array | None = None
        self.x.array[:] = self._start[: self._owned]

    def solve(self, share: float, full_steps: bool) -> Attempt:
        """Iterate from ``x``.

        Args:
            share: How much of the step to take.
            full_steps: Whether to leave out the line search.
        """
        if share < 1 and self._at_start is None:
            self.take(self._start[: self._owned])
            self._at_start = self._forms[0].assemble()
        self._share, self._norms = share, []
        self._origin, self._first_move, self._written = self.x.array.copy(), 0.0, Snapshot([])
        options = FULL_STEPS | self._options if full_steps else self._options
        is_new = full_steps not in self._solvers
        # Inner solvers read their options when they are first used.
        with petsc.options_set(options):
            if is_new:
                self._solvers[full_steps] = self._create()
            self._latest = snes = self._solvers[full_steps]
            try:
                snes.solve(None, self.x)
            except BaseException as error:
                self._start_afresh()
                if not isinstance(error, PETSc.Error):
                    raise
                # An inner solver may have been told to raise an error if it does not converge.
                if error.ierr in petsc.NOT_SOLVED_ERRORS:
                    return Attempt("DIVERGED_LINEAR_SOLVE", self._norms, np.inf)
                raise error.__cause__ or error from None  # the cause is one of the user's code
            finally:
                if self.unused:
                    self.unused = set(petsc.unused_options(self.unused))
        # PETSc's own record of the norm is zero if the first residual was NaN.
        left = self._residual.norm()
        solved = np.isfinite(left) and (snes.getConvergedReason() > 0 or self._is_enough(snes))
        if solved:
            self._typical = np.maximum(self._typical, self._first_sizes)
        failure = None if solved else petsc.reason_name(snes)
        if failure == "DIVERGED_LINEAR_SOLVE":  # MUMPS does not get over a failed factorisation
            self._solvers.pop(full_steps).destroy()
        return Attempt(failure, self._norms, left, self._first_move, self._distance_moved())

    def has_snapped_through(self) -> bool:
        """Tell whether the last attempt has jumped past a limit load, to a solution far away.

        The out-of-balance force along the way then rises again before it has fallen to zero.
        """
        end, forces = self.x.array.copy(), []
        move = end - self._origin
        move[self._kinds[-1]] = 0.0
        for share in np.linspace(0, 1, POINTS_ON_WAY, endpoint=False):
            self.x.array[:] = self._origin + share * (end - self._origin)
            self._latest.computeFunction(self.x, self._residual)
            with np.errstate(all="ignore"):
                forces.append(summed(self._comm, move @ self._residual.array_r).item())
        self._written.restore()
        self.x.array[:] = end
        self._latest.computeFunction(self.x, self._residual)
        way = np.sign(forces[0]) * np.array(forces)
        unbalanced = np.logical_and.accumulate(way > 0)
        return bool((np.diff(way[unbalanced]) > 0).any())

    def undo_attempt(self) -> None:
        """Put the iterate, and what ``update`` made of it, back to where the last attempt began."""
        self.x.array[:] = self._origin
        self._written.restore()

    def residual_norm(self) -> float:
        """Return the norm of the residual at ``x``."""
        self._latest.computeFunction(self.x, self._residual)
        return float(self._residual.norm())

    def take(self, owned: Array) -> None:
        """Make some values the solution, and let the user's code see them."""
        self._ghosted.array[: self._owned] = owned
        self._ghosted.scatter_forward()
        self._unknowns.set(self._ghosted.array)
        self._jacobian = None
        self._update()

    def take_unless_held(self, x: Any) -> None:
        """Do so for a vector, unless it is the solution already."""
        if self._comm.allreduce(
            not np.array_equal(self._unknowns.values[: self._owned], x.array_r)
        ):
            self.take(x.array_r)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        matrices = (matrix.petsc for matrix in self._matrices)
        for item in (*self._solvers.values(), *matrices, self.x, self._residual):
            item.destroy()

    def _default_linear_solver(self) -> dict[str, Any]:
        if {"ksp_type", "pc_type", "snes_mf"} & set(self._given):
            return {}
        numbering = self._unknowns.numbering
        small = self._comm.size == 1 and numbering.size < NATIVE_FACTOR_UP_TO
        ordering = "nd" if small and not numbering.is_mixed else None
        direct = petsc.direct_options(False, ordering, numbering.is_mixed)
        # PETSc judges pivots by their absolute size, which depends on the user's units.
        return direct | {"pc_factor_zeropivot": 1e-300}

    def _create(self) -> Any:
        snes = PETSc.SNES().create(self._comm)
        snes.setOptionsPrefix(petsc.PREFIX)
        # Python's collector cannot see through PETSc, so a callback must not keep this alive.
        system = weakref.proxy(self)
        snes.setFunction(lambda *given: system._assemble_residual(*given), self._residual)
        matrices = (matrix.petsc for matrix in self._matrices)
        snes.setJacobian(lambda *given: system._assemble_jacobian(*given), *matrices)
        snes.setFromOptions()
        snes.setMonitor(lambda _, iteration, norm: system._monitor(iteration, norm))
        # A failure is an error in any case, but only once all attempts have failed.
        snes.setErrorIfNotConverged(False)
        snes.getKSP().setErrorIfNotConverged(False)
        petsc.set_blocks(snes.getKSP(), petsc.block_index_sets(self._unknowns, self._options))
        return snes

    def _monitor(self, iteration: int, norm: float) -> None:
        self._norms.append(norm)
        if iteration == 1:
            self._first_move = self._distance_moved()

    def _distance_moved(self) -> float:
        with np.errstate(all="ignore"):
            move = self.x.array_r - self._origin
            return float(np.sqrt(summed(self._comm, move @ move)))

    def _start_afresh(self) -> None:
        """Replace what an error leaves half done or locked."""
        self._solvers.clear()
        values = self.x.array_r.copy()
        self.x, self._residual = self._matrices[0].petsc.createVecs()
        self.x.array[:] = values

    def _is_enough(self, snes: Any) -> bool:
        """Tell whether an iteration that PETSc has given up is as good as converged."""
        if not self._norms:
            return False
        # A step that starts at equilibrium has only rounding error left to reduce. Otherwise it may
        # be our own, tighter tolerances alone that were not met.
        allowed = TOLERANCE * self._typical
        if "snes_rtol" not in self._given:
            allowed = np.maximum(allowed, PETSC_TOLERANCE * self._first_sizes)
        allowed[allowed == 0] = allowed[allowed > 0].min(initial=np.inf) if allowed.any() else 0.0
        if (self._sizes(self._residual.array_r) <= allowed).all():
            return True
        reasons = PETSc.SNES.ConvergedReason
        stalled = reasons.DIVERGED_MAX_IT, reasons.DIVERGED_LINE_SEARCH
        return bool(
            "snes_stol" not in self._given
            and snes.getType() == "newtonls"
            and snes.getConvergedReason() in stalled
            and snes.getLinearSolveIterations()
            and snes.getSolutionUpdate().norm() < PETSC_TOLERANCE * self.x.norm()
        )

    def _assemble_residual(self, snes: Any, x: Any, b: Any) -> None:
        self.take(x.array_r)
        if self._boundary is None or self._update:
            self._boundary = self._constraints.values()
        fixed, local, remaining = self._fixed, self._forms[0].assemble(), 1 - self._share
        excess = np.zeros(len(local))
        excess[fixed] = (self._unknowns.values - self._boundary)[fixed]
        if remaining:
            excess[fixed] -= remaining * (self._start - self._boundary)[fixed]
            local -= remaining * np.asarray(self._at_start)
        if excess.any():
            self._jacobian = self._forms[1].assemble()
            self._lifting.subtract(local, self._jacobian, excess)
        self._ghosted.array[:] = local
        self._ghosted.scatter_reverse(la.InsertMode.add)
        self._ghosted.array[fixed] = excess[fixed]
        residual = self._ghosted.array[: self._owned]
        if (null := self._null_space) is not None:
            residual = null.removed(residual) if null.is_left else residual
            pinned = null.pinned[: self._owned]
            self.at_pins = np.abs(residual[pinned]).sum()
            residual[pinned] = 0.0
        b.array[:] = residual
        if self._norms:
            return
        self._first_sizes, self._written = self._sizes(residual), Snapshot.of(self._update.watched)
        # The smallest part of the first residual is the one that must fall by the tolerance.
        free = self._first_sizes[:-1]
        if "snes_rtol" not in self._given and (free > 0).any():
            snes.setTolerances(rtol=TOLERANCE * free[free > 0].min() / b.norm())

    def _sizes(self, residual: Array) -> Array:
        """Return the norm of each part of a residual, since each has a unit of its own."""
        with np.errstate(all="ignore"):
            return np.sqrt(summed(self._comm, [residual[k] @ residual[k] for k in self._kinds]))

    def _assemble_jacobian(self, snes: Any, x: Any, operator: Any, _: Any) -> None:
        self.take_unless_held(x)
        jacobian = self._forms[1].assemble() if self._jacobian is None else self._jacobian
        for matrix, entries in zip(
            self._matrices, [jacobian, *(form.assemble() for form in self._forms[2:])]
        ):
            matrix.fill(entries)
        if operator != self._matrices[0].petsc:  # a matrix-free one
            operator.assemble()
