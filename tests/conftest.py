import gc
import os
import runpy
from pathlib import Path

from mpi4py import MPI  # noqa: F401  It must be loaded before DOLFINx.

import hypothesis
import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be limited.
import threadpoolctl

runpy.run_path(str(Path(__file__).parent / "startup" / "sitecustomize.py"))
os.environ.setdefault("MPLBACKEND", "Agg")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")

pytest_plugins = ["cores"]


def pytest_sessionstart(session):
    # The idle threads of BLAS spin, and take the cores from other workers.
    threadpoolctl.threadpool_limits(1, "blas")


def pytest_collection_finish(session):
    gc.freeze()  # or each search for garbage would go through all that was imported
