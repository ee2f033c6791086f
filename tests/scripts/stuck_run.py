"""A run whose 21st solve never ends, in Python or in compiled code that ignores signals."""

import ctypes
import json
import os
import signal
import sys
import time
from pathlib import Path

from mpi4py import MPI

from scipy import stats

import dolfinx_cvs as cvs

directory, where, options = Path(sys.argv[1]), sys.argv[2], json.loads(sys.argv[3])
calls = []
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored


def solve(x):
    calls.append(1)
    time.sleep(0.002)
    if len(calls) == 21 and MPI.COMM_WORLD.rank == 0:
        (directory / "pid").write_text(str(os.getpid()))
        (directory / "pid").rename(directory / "stuck")
        if where == "compiled":  # locking a mutex twice, with the interpreter's lock held
            library, mutex = ctypes.PyDLL(None), ctypes.create_string_buffer(64)
            library.pthread_mutex_lock(mutex)
            library.pthread_mutex_lock(mutex)
        time.sleep({"python": 1000, "slow": 3}[where])
    return x[:, 0]


model = cvs.FunctionModel(solve, [stats.norm()], batch_size=1, comm=MPI.COMM_SELF)
result = cvs.estimate(model, n=200, seed=1, store=directory / "store", **options)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(result.to_dict()))
