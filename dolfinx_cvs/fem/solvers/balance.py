"""Whether a load lies in the range of a singular operator. Everything here is collective."""

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.solvers.system import LinearSystem
from dolfinx_cvs.models.errors import SolverError
from dolfinx_cvs.runtime.parallel import summed

BALANCED = 1e-6  # of a load: what may be left at the pins, where all other errors add up
UNBALANCED = (
    "the load is not in the range of the singular operator, so there is no solution; the operator "
    "is not symmetric, so nullspace does not tell which part of the load to remove"
)


def imbalance(system: LinearSystem, contributions: Array) -> float:
    """Return the share of a load that is removed from it, since it lies in the null space."""
    if (null := system.null_space) is None or not null.is_left:
        return 0.0
    load = system.accumulate(contributions)
    gross = summed(system.comm, np.abs(null.vectors) @ np.abs(load))
    return float((np.abs(null.components(load)) / np.where(gross > 0, gross, 1.0)).max())


def check_balance(system: LinearSystem, contributions: Array, solution: Array) -> None:
    """Check the equations of the pinned unknowns, where no part of the load can be removed."""
    if (null := system.null_space) is None or null.is_left:
        return
    residual = system.residual(contributions, solution)
    sizes = residual[null.pinned], residual[~null.pinned], system.accumulate(contributions)
    left, elsewhere, load = summed(system.comm, [np.abs(values).sum() for values in sizes])
    if left > BALANCED * load + 10 * elsewhere:
        raise SolverError(UNBALANCED)
