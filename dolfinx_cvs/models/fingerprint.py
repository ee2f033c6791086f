"""What can be told of a model without evaluating it: digests of its code and of its data."""

import dis
import functools
import hashlib
import inspect
import io
import logging
import sys
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np

# Both bound the time of a digest, and are part of the stored format.
DEPTH = 6
LONGEST_CONTAINER = 1000
PRESENT_VARIABLE = "?"  # stands for the name of the variable that is being digested
# Their functions keep no state that decides a response.
PURE_MODULES = {"builtins", "cmath", "functools", "itertools", "math", "numpy", "operator", "scipy"}
PURE_MODULES |= {"time", "warnings"}
READING_FILES = {"fromfile", "genfromtxt", "input", "load", "loadmat", "loadtxt", "memmap", "open"}
READING_ANYTHING = {"__import__", "eval", "exec", "getattr", "globals", "vars"}


@dataclass
class Fingerprint:
    """What tells one model from another, in a store or between ranks.

    Attributes:
        inputs: Quantiles of the input distributions, if they are known.
        code: Digests of the code, and of each variable that it refers to. Those of stored runs are
            compared with these, so they must not change between releases.
        logs: The variables that are numbers or lists. If the model changes one itself, it is taken
            for a count or a log of its calls.
        partly_seen: The variables that hold more items than are digested.
        hidden_state: Whether the model holds objects that the digests cannot see into.
        outside_state: Whether it may depend on files, programs or libraries outside the script.
    """

    inputs: list[list[float]] | None = None
    code: dict[str, str] = field(default_factory=dict)
    logs: set[str] = field(default_factory=set)
    partly_seen: set[str] = field(default_factory=set)
    hidden_state: bool = False
    outside_state: bool = False


def digest(parts: Iterable[Any]) -> str:
    """Return a digest of arrays and of anything with a stable ``repr``."""
    total = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        total.update(np.ascontiguousarray(part).tobytes() if is_array else repr(part).encode())
    return total.hexdigest()[:16]


def fingerprint_of(function: Any) -> Fingerprint:
    """Return the digests of a callable, and whether they cover all that it depends on."""
    found = Fingerprint()
    for name, part in _parts(function, found).items():
        found.code[name] = hashlib.sha256(_describe(part, DEPTH, found)).hexdigest()[:16]
        found.partly_seen = {
            name if seen == PRESENT_VARIABLE else seen for seen in found.partly_seen
        }
        if isinstance(_unwrapped(part), int | float | list):
            found.logs.add(name)
    return found


def references_of(function: Any) -> dict[str, Any]:
    """Return, by name, what a function refers to."""
    parts = _parts(function, Fingerprint())
    return {k: _unwrapped(part) for k, part in parts.items() if not isinstance(part, _FromLibrary)}


@dataclass
class _FromLibrary:
    """An attribute of a pure module, whose insides need not be seen."""

    value: Any


def _unwrapped(value: Any) -> Any:
    is_cell = type(value).__name__ == "cell" and "empty" not in repr(value)
    return value.cell_contents if is_cell else value


def _parts(function: Any, found: Fingerprint) -> dict[str, Any]:
    if inspect.isfunction(function):
        code = function.__code__
        names = _names(code)
        found.outside_state |= not READING_FILES.isdisjoint(names)
        found.hidden_state |= not READING_ANYTHING.isdisjoint(names)
        cells = dict(zip(code.co_freevars, function.__closure__ or ()))
        used = {name: function.__globals__.get(name) for name in sorted(names)}
        # Settings often live in a module or a class, as in ``config.stiffness``.
        for name, holder in list(used.items()):
            if inspect.ismodule(holder) or inspect.isclass(holder):
                for attribute in sorted(names & set(vars(holder))):
                    value = vars(holder)[attribute]
                    used[f"{name}.{attribute}"] = _FromLibrary(value) if _is_pure(holder) else value
        return {"": (code, function.__defaults__, function.__kwdefaults__)} | used | cells
    if isinstance(function, functools.partial):
        return {"": (function.func, function.args, function.keywords)}
    if inspect.ismethod(function):
        found.hidden_state |= not _is_plain_object(function.__self__, function.__name__)
        return {"": function.__func__} | getattr(function.__self__, "__dict__", {})
    found.hidden_state |= not (_is_pure(function) or _is_plain_object(function, "__call__"))
    identity = getattr(function, "__name__", None) or type(function).__call__
    return {"": identity} | getattr(function, "__dict__", {})


def _names(code: Any) -> set[str]:
    return set(code.co_names).union(*(_names(c) for c in code.co_consts if inspect.iscode(c)))


def _is_pure(value: Any) -> bool:
    """Tell whether something is a module, class or function of a library without state."""
    if inspect.ismodule(value):
        return value.__name__.partition(".")[0] in PURE_MODULES
    named = callable(value) and hasattr(value, "__name__") and not inspect.ismethod(value)
    module = str(getattr(value, "__module__", "")).partition(".")[0]
    return isinstance(value, np.ufunc) or (named and module in PURE_MODULES)


def _is_plain_object(value: Any, method: str = "") -> bool:
    """Tell whether an object's ``__dict__``, and one of its methods, are all there is to it."""
    if type(value) in (Namespace, SimpleNamespace):
        return True
    if not hasattr(value, "__dict__") or type(value).__new__ is not object.__new__:
        return False
    inherited = {name for kind in type(value).__mro__[:-1] for name in vars(kind)}
    behaviour = {name for name in inherited if name[:2] != "__"}
    behaviour |= inherited & {"__call__", "__getattr__", "__getitem__", "__slots__"}
    return behaviour <= {method, *vars(value)}


def _note_module(name: str, found: Fingerprint) -> None:
    if (package := name.partition(".")[0]) not in PURE_MODULES:
        found.outside_state = True
        found.hidden_state |= package not in sys.stdlib_module_names


def _describe(value: Any, depth: int, found: Fingerprint) -> bytes:
    """Return bytes that follow a value's content and not its address; note what they miss."""
    if isinstance(value, _FromLibrary):
        return _describe(value.value, depth, Fingerprint())
    if value is None or isinstance(value, bool | int | float | complex | str | bytes | np.generic):
        return repr(value).encode()
    if isinstance(value, np.ndarray) and value.dtype != object:
        return hashlib.sha256(value.tobytes()).digest()
    if _is_pure(value) or isinstance(value, io.IOBase | logging.Logger):
        found.outside_state |= isinstance(value, io.IOBase) and getattr(value, "mode", "") != "w"
        found = Fingerprint()

    members: Any = ()
    if inspect.iscode(value):
        members = (value.co_code, value.co_names, value.co_consts)
        for step in dis.get_instructions(value):
            if step.opname == "IMPORT_NAME":
                _note_module(step.argval, found)
    elif type(value).__name__ == "cell":
        members = [value.cell_contents] if "empty" not in repr(value) else []
        depth += 1
    elif isinstance(value, list | tuple | dict):
        members = (list(value.items()) if isinstance(value, dict) else value)[:LONGEST_CONTAINER]
        if len(value) > LONGEST_CONTAINER:
            found.partly_seen.add(PRESENT_VARIABLE)
    elif inspect.isfunction(value) or isinstance(value, functools.partial):
        members = _parts(value, found).values()
    elif inspect.ismodule(value) or inspect.isclass(value):
        _note_module(value.__name__ if inspect.ismodule(value) else value.__module__, found)
    else:
        members, depth = getattr(value, "__dict__", {}).values(), min(depth, 2)
        if not _is_plain_object(value):
            from_python = type(value).__module__.partition(".")[0] in ("os", "pathlib", "posix")
            found.outside_state = True
            found.hidden_state |= not from_python
    found.hidden_state |= bool(not depth and len(members))
    content = b"".join(_describe(member, depth - 1, found) for member in members) if depth else b""
    return type(value).__name__.encode() + hashlib.sha256(content).digest()
