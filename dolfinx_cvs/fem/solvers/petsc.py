"""PETSc options and solvers that leave nothing behind in the global database."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import combinations
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.meshes import bounding_box, cell_counts
from dolfinx_cvs.fem.numbering import Numbering
from dolfinx_cvs.fem.solvers.pivoting import PivotingLU
from dolfinx_cvs.fem.unknowns import Unknowns

PREFIX = "dolfinx_cvs_"
# PETSc's error codes for a zero pivot in LU and in Cholesky's method, and for no convergence.
NOT_SOLVED_ERRORS = (71, 81, 82, 91)
SUPERLU_DIST = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}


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


def unused_options(names: Iterable[str]) -> list[str]:
    """Within :func:`options_set`, return those of some options that PETSc has not read."""
    database = PETSc.Options()
    return [name for name in names if not database.used(PREFIX + name)]


def remembers_solves(options: Iterable[str]) -> bool:
    """Tell whether options make a solver keep a matrix, factors or guesses for its next solve."""
    words = "reuse_preconditioner", "snes_lag_", "ksp_guess_"
    return any(word in name for name in options for word in words)


@contextmanager
def without_atol(ksp: PETSc.KSP) -> Iterator[None]:
    """Leave out the absolute tolerance, for a right-hand side that has not the user's units."""
    atol = ksp.getTolerances()[1]
    ksp.setTolerances(atol=0.0)
    try:
        yield
    finally:
        ksp.setTolerances(atol=atol)


def reason_name(solver: Any) -> str:
    """Return why a KSP or SNES stopped, by name."""
    reasons = vars(solver.ConvergedReason).items()
    return next((name for name, code in reasons if code == solver.getConvergedReason()), "unknown")


def direct_options(
    symmetric: bool, ordering: str | None, needs_pivoting: bool = True
) -> dict[str, Any]:
    """Return the options of a direct solver.

    Args:
        symmetric: Whether to use Cholesky's factorisation.
        ordering: The ordering for PETSc's own factors, which are serial and do not pivot but are
            the fastest to apply. With ``None``, the best other solver is used.
        needs_pivoting: Whether the diagonal may have zeros, as that of a mixed problem does.
    """
    options = {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu"}
    if ordering:
        return options | {"pc_factor_mat_ordering_type": ordering}
    if has_package("mumps"):
        return options | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
    if has_package("superlu_dist") and (not needs_pivoting or _superlu_dist_pivots()):
        return dict(SUPERLU_DIST)
    context = f"{PivotingLU.__module__}.{PivotingLU.__name__}"
    return options | {"pc_type": "python", "pc_python_type": context}


def has_package(name: str) -> bool:
    """Tell whether PETSc was built with an external package."""
    return bool(PETSc.Sys.hasExternalPackage(name))


def _superlu_dist_pivots() -> bool:
    """Try it on a zero diagonal. Some builds, such as conda's, leave out the code that pivots."""
    indices = (np.array(i, dtype=PETSc.IntType) for i in ([0, 2, 4], [0, 1, 0, 1]))
    swap = PETSc.Mat().createAIJ(2, csr=(*indices, np.array([0, 1, 1, 0.0])), comm=PETSc.COMM_SELF)
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    ksp.setOptionsPrefix(PREFIX)
    ksp.setOperators(swap)
    with options_set(SUPERLU_DIST):
        ksp.setFromOptions()
        ksp.setUp()
    pivots = not ksp.getPC().getFailedReason()
    for item in (ksp, swap):
        item.destroy()
    return pivots


def can_transpose(pc: PETSc.PC) -> bool:
    """Tell whether a preconditioner is known to solve the transposed system too.

    Many cannot, and SuperLU_DIST returns the solution of another system without an error.
    """
    if pc.getType() == "python":
        return isinstance(pc.getPythonContext(), PivotingLU)
    return pc.getType() == "lu" and pc.getFactorSolverType() in ("petsc", "mumps", "umfpack")


def is_lagrange(numbering: Numbering) -> bool:
    """Tell whether unknowns are continuous and not mixed, as algebraic multigrid needs them."""
    return not numbering.is_mixed and numbering.spaces[0].ufl_element().sobolev_space == ufl.H1


def set_rigid_body_modes(numbering: Numbering, matrix: PETSc.Mat) -> None:
    """If the unknowns are displacements, give their matrix the near-null space for multigrid."""
    axes, mesh = numbering.mesh.geometry.dim, numbering.mesh
    if not (numbering.bs == axes > 1 and is_lagrange(numbering)):
        return
    centre = bounding_box(mesh, mesh.topology.dim, np.arange(cell_counts(mesh)[0])).mean(axis=0)[
        :, None
    ]
    # Interpolated, since the degrees of freedom need not be values at points.
    fields = [lambda x, i=i: np.eye(axes)[:, [i]] + 0 * x[:axes] for i in range(axes)]
    for i, j in combinations(range(axes), 2):
        turn = np.outer(np.eye(axes)[i], np.eye(axes)[j])
        fields.append(lambda x, spin=turn - turn.T: spin @ (x[:axes] - centre))
    motion = fem.Function(numbering.spaces[0])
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
    matrix.setNearNullSpace(modes)
    for item in (modes, *vectors):
        item.destroy()


def block_index_sets(unknowns: Unknowns, options: Mapping[str, Any]) -> dict[str, Array]:
    """If the options split the blocks, return each one's owned unknowns by DOLFINx's name."""
    if options.get("pc_type") != "fieldsplit" or len(unknowns.parts) == 1:
        return {}
    owned, first = unknowns.numbering.owned, unknowns.numbering.index_map.local_range[0]
    return {
        f"{part.name}_{i}" if part.name != "f" else str(i): first + np.sort(places[places < owned])
        for i, (part, places) in enumerate(zip(unknowns.parts, unknowns.places))
    }


def set_blocks(ksp: PETSc.KSP, blocks: Mapping[str, Array]) -> None:
    """Tell a solver's preconditioner which unknowns make up each block."""
    for name, indices in blocks.items():
        index_set = PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=ksp.comm)
        ksp.getPC().setFieldSplitIS((name, index_set))
        index_set.destroy()
