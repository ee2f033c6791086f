"""Checks of users' arguments, with messages that name the argument and stay short."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from dolfinx_cvs._typing import Array

LONGEST_QUOTE = 60  # characters; more would bury the rest of a message


def shown(value: Any) -> str:
    """Return a value as a message shows it: plain data as written, anything else by its type."""
    if isinstance(value, type):
        return f"the class {value.__name__}"
    if isinstance(value, np.ndarray | np.generic) and value.size <= LONGEST_QUOTE:
        value = value.tolist()
    if _is_plain(value) and len(text := repr(value)) <= LONGEST_QUOTE:
        return text
    name = "array" if isinstance(value, np.ndarray) else type(value).__name__
    if type(value).__module__.startswith("ufl."):
        name = "UFL form" if name == "Form" else "UFL expression"
    elif hasattr(value, "ppf"):
        name = "distribution"
    return f"{'an' if name[0] in 'aeioAEIO' else 'a'} {name}"


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) <= LONGEST_QUOTE and all(map(_is_plain, value))
    return value is None or isinstance(value, int | float | complex | str | np.generic)


def check_whole(name: str, value: Any, least: int, most: float = np.inf) -> int:
    """Return an argument as an ``int``, accepting ``1e4``, or say what is wrong with it."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or not least <= int(value) <= most:
        bounds = f"from {least} to {most}" if most < np.inf else f"of at least {least}"
        raise ValueError(f"{name} must be a whole number {bounds}, not {shown(value)}")
    return int(value)


def check_numbers(name: str, value: Any, expected: str = "numbers") -> Array:
    """Return an argument as an array of real numbers, or say that it must be ``expected``."""
    try:
        # NumPy would try to evaluate a UFL object, or to iterate over it without end.
        if value is not None and not hasattr(value, "ufl_shape") and not np.iscomplexobj(value):
            return np.asarray(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"{name} must be {expected}, not {_not_numbers(value)}")


def _not_numbers(value: Any) -> str:
    """Show a value by the entry that is no number, since a list as such may well be right."""
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim:
        value = list(value)
    if isinstance(value, list | tuple) and not shown(value).startswith(("[", "(")):
        for i, entry in enumerate(value):
            if not isinstance(entry, Real):
                return f"{_not_numbers(entry)} (entry {i})"
    return shown(value)


def check_number(name: str, value: Any) -> float:
    """Return an argument as one real number."""
    numbers = check_numbers(name, value, "a number")
    if numbers.size != 1 or isinstance(value, str):
        raise ValueError(f"{name} must be a number, not {shown(value)}")
    return float(numbers.item())


def check_positive(name: str, value: Any) -> float:
    """Return an argument as a positive, finite number."""
    if not 0 < (number := check_number(name, value)) < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {shown(value)}")
    return number


def check_choice(name: str, value: Any, choices: Any) -> None:
    """Check that an argument is one of some strings."""
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"{name} must be one of {list(choices)}, not {shown(value)}")


def is_list(value: Any) -> bool:
    """Tell whether an argument can be taken as a list, which a string or a UFL object cannot."""
    return not (isinstance(value, str | dict) or hasattr(value, "ufl_shape")) and np.iterable(value)
