"""Solving a linear system by the user's own options, which mean what they mean in PETSc."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.solvers.petsc import remembers_solves
from dolfinx_cvs.fem.solvers.singularity import SOLVED
from dolfinx_cvs.fem.solvers.strategy import Strategy
from dolfinx_cvs.fem.solvers.system import SINGULAR, LinearSystem
from dolfinx_cvs.models.errors import SolverError
from dolfinx_cvs.models.model import Event
from dolfinx_cvs.runtime.parallel import summed

USERS_OPTIONS = "the user's options"
FAR_OFF = Event(
    "the solver of petsc_options stops at a large residual, so the responses may be far off. Check "
    "ksp_rtol, ksp_atol (which has the units of your problem), that ksp_type is not preonly "
    "without a factorisation, and that the system is not singular",
    is_warning=True,
)


def adopt(system: LinearSystem, options: Mapping[str, Any], load: Array) -> list[str]:
    """Have a system solved by some options, and return warnings about its nominal load. Collective.

    The system is first solved in the user's units, and to our tolerance unless the user gives one.
    If that fails it is rescaled, which rescues entries that PETSc takes for zero pivots. If that
    fails too, PETSc's default tolerance will do, as it would in DOLFINx.
    """
    options = {"ksp_type": "gmres", **options}
    # PETSc does not check the solution that a factorisation gives.
    is_direct = options["ksp_type"] == "preonly" and options.get("pc_type") in ("lu", "cholesky")
    is_exact = is_direct and not (system.has_second_matrix or remembers_solves(options))
    acceptable = SOLVED if is_exact else None
    own = Strategy(USERS_OPTIONS, options, acceptable=acceptable, is_users=True, keeps_units=True)
    strategies = [own, replace(own, keeps_units=False)]
    if "ksp_rtol" not in options:
        strategies.append(replace(own, name=f"{USERS_OPTIONS} at PETSc's tolerance", rtol=None))
    system.strategy, *system.fallbacks = strategies
    solution = system.solve(load, is_sample=True)
    system.drop_failed_strategies()
    residual = system.latest_residual
    if not AccuracyCheck(system).is_far_off(load, solution):
        return []
    if system.null_vector() is not None:
        raise SolverError(
            SINGULAR.format(f"the solution leaves a relative residual of {residual:.1e}")
        )
    return [FAR_OFF.text]


class AccuracyCheck:
    """Finds the solutions that PETSc accepts although they are far off.

    An ill-conditioned system, such as a slender beam's, leaves a large residual of a good solution.
    A step of iterative refinement measures the error itself. As that costs a solve, it is taken
    only for a residual between the largest that was harmless and the smallest that was not.
    """

    def __init__(self, system: LinearSystem) -> None:
        self._system, self._harmless, self._harmful = system, SOLVED, np.inf

    def is_far_off(self, load: Array, solution: Array) -> bool:
        """Judge the system's latest solution. Collective."""
        system, residual = self._system, self._system.latest_residual
        if self._harmless < residual < self._harmful:
            try:
                error = self._norm(system.solve(system.residual(load, solution)))
            except SolverError:
                error = np.inf
            if error <= SOLVED * self._norm(solution):
                self._harmless = residual
            else:
                self._harmful = residual
        return residual > self._harmless

    def _norm(self, vector: Array) -> float:
        owned = vector[: self._system.owned]
        return float(np.sqrt(summed(self._system.comm, owned @ owned)))
