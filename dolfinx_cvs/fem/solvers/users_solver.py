"""Solving a linear system by the user's own options, which mean what they mean in PETSc."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.solvers.singularity import SOLVED
from dolfinx_cvs.fem.solvers.strategy import Strategy
from dolfinx_cvs.fem.solvers.system import SINGULAR, LinearSystem
from dolfinx_cvs.models.errors import SolverError
from dolfinx_cvs.runtime.parallel import summed

USERS_OPTIONS = "the user's options"


def adopt(system: LinearSystem, options: Mapping[str, Any], load: Array) -> list[str]:
    """Have a system solved by some options, and return warnings about its nominal load. Collective.

    The system is first solved in the user's units, and to our tolerance unless the user gives one.
    If that fails it is rescaled, which rescues entries that PETSc takes for zero pivots. If that
    fails too, PETSc's default tolerance will do, as it would in DOLFINx.
    """
    options = {"ksp_type": "gmres", **options}
    own = Strategy(USERS_OPTIONS, options, acceptable=SOLVED, is_users=True, keeps_units=True)
    strategies = [own, replace(own, keeps_units=False)]
    if "ksp_rtol" not in options:
        strategies.append(replace(own, name=f"{USERS_OPTIONS} at PETSc's tolerance", rtol=None))
    system.strategy, *system.fallbacks = strategies
    solution = system.solve(load, is_sample=True)
    system.drop_failed_strategies()
    return _accuracy_warnings(system, load, solution)


def _accuracy_warnings(system: LinearSystem, load: Array, solution: Array) -> list[str]:
    """Warn of a solution that PETSc accepts although it is far off."""

    def norm(vector: Array) -> float:
        owned = vector[: system.owned]
        return float(np.sqrt(summed(system.comm, owned @ owned)))

    residual = system.residual(load, solution)
    left, whole = norm(residual), norm(system.accumulate(load))
    if left <= SOLVED * whole:
        return []
    # An ill-conditioned system, such as a slender beam's, leaves a large residual of a good
    # solution. A step of iterative refinement measures the error itself.
    try:
        if norm(system.solve(residual)) <= SOLVED * norm(solution):
            return []
    except SolverError:
        pass
    symptom = f"a relative residual of {left / whole:.1e}"
    if system.null_vector() is not None:
        raise SolverError(SINGULAR.format(f"the solution leaves {symptom}"))
    return [
        f"the solver of petsc_options stops at {symptom}, so the responses may be far off. Check "
        "ksp_rtol, ksp_atol (which has the units of your problem), that ksp_type is not preonly "
        "without a factorisation, and that the system is not singular"
    ]
