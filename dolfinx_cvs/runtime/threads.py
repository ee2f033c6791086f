"""One BLAS thread per rank, unless the user has said otherwise."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

from threadpoolctl import ThreadpoolController

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
)


@lru_cache(maxsize=1)
def _controller(modules_loaded: int) -> ThreadpoolController:
    """Search for BLAS libraries, which is slow, only when an import may have added one."""
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep threads times ranks from oversubscribing the machine; also a decorator."""
    if any(os.environ.get(name) for name in THREAD_VARIABLES):
        yield
    else:
        with _controller(len(sys.modules)).limit(limits=1, user_api="blas"):
            yield
