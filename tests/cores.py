"""A pytest plugin that gives each running test, with all its processes, cores of its own.

Ranks that compete with another test for a core wait a whole time slice for each message, which
made the MPI tests several times slower. A test that is marked ``waits`` takes no core, and a spare
worker uses the one that it leaves.
"""

import fcntl
import os
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

MOST_AT_ONCE = 4

can_pin = hasattr(os, "sched_getaffinity")
CORES = sorted(os.sched_getaffinity(0)) if can_pin else list(range(os.cpu_count()))
SHARES = [CORES[i::MOST_AT_ONCE] for i in range(min(len(CORES), MOST_AT_ONCE))]


def pytest_xdist_auto_num_workers():
    return len(SHARES) + 1


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.get_closest_marker("waits"))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_protocol(item):
    if not (can_pin and hasattr(item.config, "workerinput")) or item.get_closest_marker("waits"):
        return (yield)
    with own_cores(Path(item.config.option.basetemp).parent):
        return (yield)


@contextmanager
def own_cores(folder):
    lock, share = free_share(folder)
    os.sched_setaffinity(0, share)
    try:
        yield
    finally:
        os.sched_setaffinity(0, CORES)
        fcntl.flock(lock, fcntl.LOCK_UN)  # a forked process may still have it open
        lock.close()


def free_share(folder):
    while True:
        for share in SHARES:
            lock = (folder / f"core-{share[0]}").open("w")
            with suppress(BlockingIOError):
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return lock, share
            lock.close()
        time.sleep(0.1)
