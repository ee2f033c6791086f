"""What a user has told PETSc, with the arguments of DOLFINx's ``LinearProblem``."""

from collections.abc import Iterable, Mapping
from typing import Any

from petsc4py import PETSc

from dolfinx_cvs._typing import Comm
from dolfinx_cvs.inputs.arguments import is_list, shown


class UserOptions:
    """Checks those arguments.

    Attributes:
        values: The options, with those that PETSc's own database holds under the prefix.
        matrix_type: PETSc's type for the matrices.
    """

    def __init__(self, options: Any = None, prefix: Any = None, kind: Any = None) -> None:
        if not isinstance(options, Mapping | None):
            raise TypeError(f"petsc_options must be a dict, not {shown(options)}")
        if prefix is not None and not (isinstance(prefix, str) and prefix):
            raise TypeError(f"petsc_options_prefix must be some text, not {shown(prefix)}")
        self._given = {_name(key): value for key, value in (options or {}).items()}
        database = PETSc.Options()
        self.values: dict[str, Any] = {
            _name(key.removeprefix(prefix)): database.getString(key) or None
            for key in (database.getAll() if prefix else ())
            if key.startswith(prefix)
        } | self._given
        self.matrix_type = _matrix_type(kind)

    def warnings(self, unused: Iterable[str], comm: Comm) -> list[str]:
        """Name the given options that no rank has used in a solve. Collective."""
        everywhere = set.intersection(*comm.allgather(set(unused)))
        names = [name for name in self._given if name in everywhere]
        if not names:
            return []
        return [
            f"PETSc never used these of petsc_options: {', '.join(names)}. Check their spelling, "
            "and that they belong to the solver that the other options choose"
        ]


def _name(key: Any) -> str:
    return str(key).lstrip("-").lower()


def _matrix_type(kind: Any) -> str:
    """Blocks always share one matrix, which serves ``fieldsplit`` and factorisations alike."""
    is_nest = is_list(kind) and all(
        is_list(row) and all(isinstance(entry, str | None) for entry in row) for row in kind
    )
    if kind is None or is_nest or (isinstance(kind, str) and kind in ("mpi", "nest")):
        return "aij"
    if not (isinstance(kind, str) and kind in vars(PETSc.Mat.Type).values()):
        raise ValueError(f"kind must be 'mpi', 'nest' or a type of PETSc matrix, not {shown(kind)}")
    return kind
