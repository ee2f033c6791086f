"""Scaling with ranks, samples and unknowns, and the cost of the store.

Each measurement runs in processes of its own: ``python -m benchmarks.scaling JOB ARGUMENT...``.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from unittest import mock

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshing

import dolfinx_cvs as cvs
from benchmarks.common import chosen, header, row
from dolfinx_cvs.store.directory import Store


def megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def sampling_job(alone):
    """Sample the sheet pile together or, to see what the hardware allows, each rank by itself."""
    model = cvs.problems.sheet_pile()
    controls = [cvs.controls.reduced(model), cvs.controls.log_quadratic(model)]
    comm = MPI.COMM_SELF if alone else MPI.COMM_WORLD
    n = 800 * comm.size // MPI.COMM_WORLD.size
    MPI.COMM_WORLD.Barrier()
    return cvs.estimate(model, controls, n=n, comm=comm, seed=1, progress=False).timings["wall"]


def memory_job(m):
    model = cvs.problems.sheet_pile()
    cvs.estimate(model, n=60, m=m, seed=1, progress=False)
    return megabytes()


def unknowns_job(refinement):
    before = megabytes()
    model = cvs.problems.sheet_pile(refinement=refinement)
    timings = (result := cvs.estimate(model, n=30, m=30, seed=1, progress=False)).timings
    return (
        len(model.u.x.array),
        timings["sampling"] / result.n,
        timings["setup"],
        megabytes() - before,
    )


def field_job(side):
    mesh = meshing.create_unit_square(MPI.COMM_SELF, side, side)
    space = fem.functionspace(mesh, ("DG", 0))
    k, u, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    field = cvs.RandomField(cvs.lognormal(1, 1), cvs.SquaredExponential(0.15))
    start = time.process_time()
    cvs.LinearModel(
        ufl.TrialFunction(space) * v * ufl.dx,
        k * v * ufl.dx,
        u=u,
        output=u * ufl.dx,
        parameters={k: field},
    )
    return 2 * side**2, time.process_time() - start, megabytes()


def store_job():
    """Time the store's own methods: the difference between two runs would drown in the noise."""
    seconds = []

    def timed(name):
        method = getattr(Store, name)

        def wrapper(*arguments):
            start = time.perf_counter()
            method(*arguments)
            seconds.append(time.perf_counter() - start)

        return mock.patch.object(Store, name, wrapper)

    with tempfile.TemporaryDirectory() as store, timed("append"), timed("replace"), timed("close"):
        result = cvs.estimate(
            cvs.problems.sheet_pile(), budget=2000, seed=1, store=store, progress=False
        )
    return sum(seconds) / result.timings["wall"]


def job(name, *arguments, ranks=1):
    command = [
        "mpirun",
        "-n",
        str(ranks),
        sys.executable,
        "-m",
        __name__,
        name,
        *map(str, arguments),
    ]
    return json.loads(subprocess.run(command, check=True, capture_output=True, timeout=900).stdout)


def two_ranks():
    turns = [
        [job("sampling", alone, ranks=r) for alone, r in ((0, 1), (0, 2), (1, 2))] for _ in range(5)
    ]
    together, apart = np.median([[one / two, one / both] for one, two, both in turns], axis=0)
    return f"{together:.2f} times as fast as one; two separate runs of half the size: {apart:.2f}"


def more_unknowns():
    job("unknowns", 0.2)  # compiles
    growth = np.divide(job("unknowns", 10**0.5), job("unknowns", 1))
    return "{:.1f} times the unknowns: a sample {:.1f}, set-up {:.1f}, memory {:.1f} times".format(
        *growth
    )


def large_field():
    job("field", 4)
    return "; ".join(
        "{:,} cells: {:.1f} s, {:.0f} MB".format(*job("field", side)) for side in (158, 317)
    )


def main(arguments):
    cases = {
        "two ranks": two_ranks,
        "peak memory, 1e5 and 1e7 reduced samples": lambda: (
            f"{job('memory', 10**5):.0f} and {job('memory', 10**7):.0f} MB"
        ),
        "a finer sheet pile": more_unknowns,
        "setting up a field": large_field,
        "the store's share of a sheet-pile run": lambda: f"{job('store'):.1%}",
    }
    header("case", "measured")
    for name, case in chosen(cases, arguments):
        row(name, case())


if __name__ == "__main__":
    outcome = globals()[f"{sys.argv[1]}_job"](*map(json.loads, sys.argv[2:]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(outcome))
