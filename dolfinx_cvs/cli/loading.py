"""Finding the problem that the command line names."""

import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dolfinx_cvs as cvs
from dolfinx_cvs._typing import Comm
from dolfinx_cvs.models.model import is_model

BUILT_IN: dict[str, Callable[..., Any]] = {
    "sheet-pile": lambda comm: cvs.problems.sheet_pile(comm=comm),
    "winkler-plate": lambda comm: cvs.problems.winkler_plate(comm=comm),
    "dam": lambda comm: cvs.problems.dam(comm=comm),
    "duffing": lambda comm: (cvs.problems.duffing(), cvs.problems.duffing_controls()),
    "cubic-polynomial": lambda comm: cvs.problems.cubic_polynomial(),
    "exponential": lambda comm: (cvs.problems.exponential(), [cvs.problems.exponential_control()]),
    "elastic-beam": lambda comm: cvs.problems.beam_levels("elastic", comm=comm),
    "elastoplastic-beam": lambda comm: cvs.problems.beam_levels("elastoplastic", comm=comm),
    "dynamic-beam": lambda comm: cvs.problems.beam_levels("dynamic", comm=comm),
}


class ScriptError(RuntimeError):
    """A user's script raised an exception."""


def load_problem(name: str, team: Comm | None) -> Any:
    """Return a model, a ``(model, controls)`` pair, or levels.

    Args:
        name: A built-in name, or ``script.py:function``.
        team: The communicator for the mesh, if the user chose one. The function then gets it as
            its argument ``comm``.
    """
    if name in BUILT_IN:
        return BUILT_IN[name](team)
    script, _, attribute = name.rpartition(":")
    if not script:
        raise ValueError(
            f"unknown problem {name!r}: give script.py:function or one of {', '.join(BUILT_IN)}"
        )
    path = Path(script).resolve()
    specification = importlib.util.spec_from_file_location(f"_script_{path.stem}", path)
    if not path.is_file() or specification is None or specification.loader is None:
        raise ValueError(f"there is no Python script {script}")
    module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
    sys.path.insert(0, str(path.parent))  # as ``python script.py`` does
    _in_script(path, specification.loader.exec_module, module)
    if not callable(function := getattr(module, attribute, None)):
        raise ValueError(f"{script} has no function {attribute!r}")
    if is_model(function) or isinstance(function, cvs.Hierarchy):
        return function
    parameter = inspect.signature(function).parameters.get("comm")
    if team is not None and parameter is None:
        raise ValueError(f"--ranks-per-solve needs {attribute} to take an argument comm")
    if team is None and parameter is not None and parameter.default is parameter.empty:
        from mpi4py import MPI

        team = MPI.COMM_SELF
    return _in_script(path, function, **({} if team is None else {"comm": team}))


def _in_script(path: Path, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    try:
        return function(*arguments, **keywords)
    except Exception as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        where = f"{path.name}, line {lines[-1]}" if lines else path.name
        raise ScriptError(f"{where}: {type(error).__name__}: {error}") from error
