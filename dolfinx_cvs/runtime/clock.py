"""The time spent compiling forms, which is paid once per machine and so is no cost of a run."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

_compiling = [0.0]


@contextmanager
def compiling() -> Iterator[None]:
    """Stop :func:`working_time` during the block."""
    begin = time.perf_counter()
    try:
        yield
    finally:
        _compiling[0] += time.perf_counter() - begin


def working_time() -> float:
    """Return the seconds on a clock that stands still while forms are compiled."""
    return time.perf_counter() - _compiling[0]
