"""Digests of a Python function, so that a store can tell whether it may have changed."""

import functools
import hashlib
import inspect
from typing import Any

import numpy as np

DEPTH = 6
LONGEST_CONTAINER = 1000


def digests(function: Any) -> dict[str, str]:
    """Return one digest for a callable's code, and one for each variable that it refers to."""
    return {
        name: hashlib.sha256(_describe(part, DEPTH)).hexdigest()[:16]
        for name, part in _parts(function).items()
    }


def _parts(function: Any) -> dict[str, Any]:
    if inspect.isfunction(function):
        code = function.__code__
        cells = dict(zip(code.co_freevars, function.__closure__ or ()))
        used = {name: function.__globals__.get(name) for name in sorted(_names(code))}
        # Settings often live in a module or a class, as in ``config.stiffness``.
        for name, holder in list(used.items()):
            if inspect.ismodule(holder) or inspect.isclass(holder):
                found = sorted(_names(code) & set(vars(holder)))
                used |= {f"{name}.{attribute}": vars(holder)[attribute] for attribute in found}
        return {"": (code, function.__defaults__, function.__kwdefaults__)} | used | cells
    if isinstance(function, functools.partial):
        return {"": (function.func, function.args, function.keywords)}
    if inspect.ismethod(function):
        return {"": function.__func__} | getattr(function.__self__, "__dict__", {})
    identity = getattr(function, "__name__", None) or type(function).__call__
    return {"": identity} | getattr(function, "__dict__", {})


def _names(code: Any) -> set[str]:
    return set(code.co_names).union(*(_names(c) for c in code.co_consts if inspect.iscode(c)))


def _describe(value: Any, depth: int) -> bytes:
    """Return bytes that follow a value's content and not its address."""
    if value is None or isinstance(value, bool | int | float | complex | str | bytes | np.generic):
        return repr(value).encode()
    if isinstance(value, np.ndarray) and value.dtype != object:
        return hashlib.sha256(value.tobytes()).digest()
    members: Any = ()
    if inspect.iscode(value):
        members = (value.co_code, value.co_names, value.co_consts)
    elif type(value).__name__ == "cell":
        members = [value.cell_contents] if "empty" not in repr(value) else []
        depth += 1
    elif isinstance(value, list | tuple):
        members = value[:LONGEST_CONTAINER]
    elif isinstance(value, dict):
        members = list(value.items())[:LONGEST_CONTAINER]
    elif inspect.isfunction(value) or isinstance(value, functools.partial):
        members = _parts(value).values()
    elif not (inspect.ismodule(value) or inspect.isclass(value)):
        members, depth = getattr(value, "__dict__", {}).values(), min(depth, 2)
    content = b"".join(_describe(member, depth - 1) for member in members) if depth else b""
    return type(value).__name__.encode() + hashlib.sha256(content).digest()
