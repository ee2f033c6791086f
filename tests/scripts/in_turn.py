"""Run a JSON list of programs with one start of Python, and print what each has printed."""

import contextlib
import io
import json
import runpy
import sys

from mpi4py import MPI

from dolfinx_cvs.runtime.parallel import meet

printed, variables = [], []
for command in json.loads(sys.argv[1]):
    sys.argv = command
    with contextlib.redirect_stdout(io.StringIO()) as text:
        # These are kept, or ranks could run their collective destructors at different times.
        variables.append(runpy.run_path(sys.argv[0], run_name="__main__"))
    meet(MPI.COMM_WORLD)  # asleep, while rank 0 draws its picture on the same core
    printed.append("".join(MPI.COMM_WORLD.allgather(text.getvalue())))
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(printed))
