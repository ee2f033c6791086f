"""PETSc options and solvers that leave nothing behind in the global database."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import combinations
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_cvs.fem.meshes import bounding_box, cell_counts
from dolfinx_cvs.inputs.arguments import shown

PREFIX = "dolfinx_cvs_"


class SolverError(RuntimeError):
    """A solve failed: the system is singular or not finite, or the solver did not converge."""


@contextmanager
def options_set(options: Mapping[str, Any]) -> Iterator[None]:
    """Put options in the database for a while. Inner solvers read theirs in the first solve."""
    database = PETSc.Options(PREFIX)
    try:
        for key, value in options.items():
            database[key] = value
        yield
    finally:
        for key in options:
            database.delValue(key)


def reason_name(solver: Any) -> str:
    """Return why a KSP or SNES stopped, by name."""
    reasons = vars(solver.ConvergedReason).items()
    return next((name for name, code in reasons if code == solver.getConvergedReason()), "unknown")


def direct_options(symmetric: bool, ordering: str | None) -> dict[str, Any]:
    """Return the options of a direct solver.

    Args:
        symmetric: Whether to use Cholesky's factorisation.
        ordering: The ordering for PETSc's own factors, which are serial and do not pivot but are
            the fastest to apply. With ``None``, MUMPS or SuperLU_DIST is used if there is one.
    """
    options = {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu"}
    packages = [name for name in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(name)]
    if ordering or not packages:
        return options | {"pc_factor_mat_ordering_type": ordering or "nd"}
    if packages[0] != "mumps":
        options["pc_type"] = "lu"
    return options | {"pc_factor_mat_solver_type": packages[0], "mat_mumps_icntl_14": 100}


def rigid_body_modes(space: fem.FunctionSpace, matrix: PETSc.Mat) -> PETSc.NullSpace:
    """Return the translations and rotations, which multigrid needs for elasticity."""
    axes, mesh = space.mesh.geometry.dim, space.mesh
    centre = bounding_box(mesh, np.arange(cell_counts(mesh)[0])).mean(axis=0)[:, None]
    # Interpolated, since the degrees of freedom need not be values at points.
    fields = [lambda x, i=i: np.eye(axes)[:, [i]] + 0 * x[:axes] for i in range(axes)]
    for i, j in combinations(range(axes), 2):
        turn = np.outer(np.eye(axes)[i], np.eye(axes)[j])
        fields.append(lambda x, spin=turn - turn.T: spin @ (x[:axes] - centre))
    motion = fem.Function(space)
    vectors: list[PETSc.Vec] = []
    for field in fields:
        motion.interpolate(field)
        vector = matrix.createVecRight()
        vector.array[:] = motion.x.array[: vector.local_size]
        for earlier in vectors:
            vector.axpy(-vector.dot(earlier), earlier)
        vector.normalize()
        vectors.append(vector)
    modes = PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm)
    for vector in vectors:
        vector.destroy()
    return modes


def checked_options(options: Any) -> dict[str, Any]:
    """Return a user's ``petsc_options``."""
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"petsc_options must be a dict, not {shown(options)}")
    return dict(options or {})
