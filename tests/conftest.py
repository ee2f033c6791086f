import os

from mpi4py import MPI  # noqa: F401  It must be loaded before DOLFINx.

import hypothesis
import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be limited.
import threadpoolctl

os.environ.setdefault("MPLBACKEND", "Agg")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")

# These mostly wait, which costs no time while other tests are left to run beside them.
WAITING = ("test_slurm.py", "test_stuck_solves.py", "test_launchers.py")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in WAITING)


def pytest_sessionstart(session):
    # The idle threads of BLAS spin, and take the cores from other workers.
    threadpoolctl.threadpool_limits(1, "blas")
