"""What the set-up costs, on a rough field, on a large mesh and on two ranks."""

import subprocess
import sys

import numpy as np

import dolfinx_cvs as cvs
from benchmarks.common import chosen, estimates, gains, header, row
from benchmarks.problems import block, layered_soil

TIMED = """
from mpi4py import MPI
import dolfinx_cvs as cvs
from benchmarks.problems import *
model = {}
MPI.COMM_WORLD.barrier()
result = cvs.estimate(model, seed=1, progress=False)
if MPI.COMM_WORLD.rank == 0:
    print(result.timings["wall"], result.timings["sampling"] / result.n)
"""


def afresh(model, **options):
    model.close()
    return cvs.estimate(model, progress=False, **options)


def rough_field(budget, runs):
    model = layered_soil()
    afresh(model, budget=600)  # compiles
    results = [afresh(model, budget=budget, seed=seed) for seed in range(runs)]
    (means, variances), (errors, _) = (part.T for part in estimates(results, 2))
    plain = variances.mean() / np.mean([result.equivalent_solves for result in results])
    shares = [result.timings["setup"] / result.timings["wall"] for result in results]
    return (
        f"gain on the mean {gains([plain / means.var(ddof=1)])} by the scatter of {runs} runs, and "
        f"{gains([plain / np.mean(errors**2)])} by the error bars; set-up at most {max(shares):.0%}"
    )


def large_mesh():
    model = block()
    costs = [afresh(model, seed=seed).equivalent_solves for seed in range(3)]
    return f"{np.median(costs):.0f} solves"


def two_ranks(model, runs):
    def timed(ranks):
        command = ["mpirun", "-n", str(ranks), sys.executable, "-c", TIMED.format(model)]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        return np.array(printed.split(), dtype=float)

    timed(1)  # compiles
    one, two = np.median([[timed(1), timed(2)] for _ in range(runs)], axis=0)
    return (
        f"{one[0] / two[0]:.2f} times as fast as one; a solve takes {one[1]:.2f} s alone, and "
        f"{two[1] / one[1]:.2f} times as long beside another"
    )


def main(arguments):
    runs = arguments.runs
    cases = {
        "layered soil, budget 200": lambda: rough_field(200, runs or 30),
        "layered soil, budget 1,000": lambda: rough_field(1000, runs or 10),
        "a default run with 68,921 unknowns": large_mesh,
        "two ranks, solves on the nominal factors": lambda: two_ranks("block(32)", runs or 3),
        "two ranks, solves by Newton's method": lambda: two_ranks("nonlinear_flow()", runs or 3),
    }
    header("case", "measured")
    for name, case in chosen(cases, arguments):
        row(name, case())
