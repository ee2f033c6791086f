"""Singular systems that a solver gets through without complaint.

Given a load that it can balance, a Krylov method or a pivoting factorisation returns one of the
many solutions. That is sound for the velocity of an enclosed flow, and arbitrary for its pressure.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.solvers.petsc import NOT_SOLVED_ERRORS, without_atol
from dolfinx_cvs.models.errors import SolverError

LOST = 1e-6  # a solver that gives back all but this much of a vector has lost no null vector of it
PASSES = 3  # each gains at least the digits of SOLVED, which three take to LOST
SOLVED = 1e-2  # the relative residual that is accepted of a user's solver
NULL_RESIDUAL = 1e-7  # against that of a random vector; allows for a loose iterative solver
UNMOVED = 1e-7  # an output's change along a null vector, against that along a random one
SCALES = (1.0, 1e3, 1e6, 1e9)  # of the solution; an output with a threshold may need a long step


def null_vector(ksp: Any) -> Array | None:
    """Return the owned entries of a null vector of a solver's matrix, if it has one. Collective.

    Solving ``A x = A r`` gives back ``r``, less its part in the null space.
    """
    matrix, (*tolerances, most) = ksp.getOperators()[0], ksp.getTolerances()
    vector, image, solution = (matrix.createVecRight() for _ in range(3))
    direct = ksp.getType() == "preonly"

    def largest() -> float:
        return float(vector.norm(PETSc.NormType.INFINITY))

    def residual() -> float:
        matrix.mult(vector, image)
        return float(image.norm() / vector.norm())

    def keep_what_is_lost() -> bool:
        matrix.mult(vector, image)
        solution.zeroEntries()
        ksp.solve(image, solution)
        # On a singular matrix an iteration may break down when it has all but converged.
        size = image.norm()
        solution.scale(-1.0)
        matrix.multAdd(solution, image, image)
        if solved := image.norm() <= SOLVED * size:
            vector.axpy(1.0, solution)
        return bool(solved)

    def attempt(seed: int) -> bool:
        vector.array[:] = np.random.default_rng([seed, matrix.comm.rank]).random(vector.local_size)
        typical = residual()
        if not keep_what_is_lost():
            return False
        # What is lost may be the solver's error, which further passes remove. If it is not, they
        # solve for rounding errors, on which an iteration may never converge.
        ksp.setTolerances(max_it=min(most, 3 * ksp.getIterationNumber() + 10))
        for _ in range(1 if direct else PASSES):
            if largest() < LOST or not keep_what_is_lost():
                break
        return largest() >= LOST and residual() <= NULL_RESIDUAL * typical

    try:
        # A pivot of rounding errors gives any multiple of the null vector, even the right one.
        with without_atol(ksp):
            if not any(map(attempt, range(2 if direct else 1))):
                return None
        return np.where(np.abs(vector.array) > LOST * largest(), vector.array / largest(), 0.0)
    except PETSc.Error as error:  # an inner solver was told to raise it
        if error.ierr in NOT_SOLVED_ERRORS:
            return None
        raise
    finally:
        ksp.setTolerances(*tolerances, most)
        for item in (vector, image, solution):
            item.destroy()


def arbitrary_outputs(
    null: Array, solution: Array, outputs: Sequence[Callable[[Array], Array]], comm: Any
) -> list[str]:
    """Return a warning if some outputs depend on which solution was picked. Collective.

    Args:
        null: The owned entries of a null vector.
        solution: Those of a solution.
        outputs: Each gives the outputs of one draw for owned entries. The last call is with
            ``solution``.
        comm: The ranks that share them.

    Raises:
        SolverError: If all outputs do.
    """
    size = comm.allreduce(np.abs(solution[null != 0]).max(initial=0.0), MPI.MAX) or 1.0
    rough = null * np.random.default_rng(comm.rank).random(len(null))
    arbitrary = decided = np.array(False)
    for scale in SCALES:
        undecided = ~decided
        for read, step in product(outputs, (scale * size, -scale * size)):
            along, across, nominal = (read(solution + step * move) for move in (null, rough, 0.0))
            allowed = UNMOVED * (np.abs(across - nominal) + np.abs(nominal))
            arbitrary = arbitrary | (undecided & (np.abs(along - nominal) > allowed))
            decided = decided | arbitrary | (across != nominal)
        if decided.all():
            break
    cause = "the linear system is singular, and {} on which of its solutions the solver picks. {}"
    remedy = "Check the boundary conditions, or give nullspace="
    if arbitrary.all():
        raise SolverError(cause.format("the response depends", remedy))
    if not arbitrary.any():
        return []
    which = f"{arbitrary.sum()} of {len(arbitrary)} outputs, from {np.argmax(arbitrary)} on, depend"
    return [cause.format(which, remedy)]
