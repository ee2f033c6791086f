"""Black boxes at 256 calls: the gain over Monte Carlo on the mean and the variance, by true error.

The sheet pile's reduced model stands in for its solver.
"""

import time

import numpy as np

import dolfinx_cvs as cvs
from benchmarks.black_boxes import BLACK_BOXES, NORMAL, BlackBox
from benchmarks.common import chosen, estimates, gains, header, row
from benchmarks.peers import LOOP, gains_of_peers, plain_variances

CALLS = 256
PEERS = (LOOP, "chaos", "chaos of the logarithm", "kriging", "kriging of the logarithm")


def sheet_pile():
    reduced = cvs.controls.reduced(cvs.problems.sheet_pile(), basis="both")
    return BlackBox(lambda *x: reduced(np.transpose(x)), [NORMAL] * reduced.dimension)


def main(arguments):
    header("response", "ours", "CPU time", *PEERS)
    runs = arguments.runs or 30
    for name, box in chosen({"sheet pile": None} | BLACK_BOXES, arguments):
        box = box or sheet_pile()
        model, truth, start = box.model(), box.truth, time.process_time()
        results = [
            cvs.estimate(model, n=CALLS, sampler="auto", seed=seed, progress=False)
            for seed in range(runs)
        ]
        seconds = (time.process_time() - start) / runs
        squares = np.mean((estimates(results, 2)[0] - truth[:2]) ** 2, axis=0)
        peers = gains_of_peers(model, CALLS, runs, truth, PEERS).values()
        ours = plain_variances(truth)[:2] / CALLS / squares
        row(name, gains(ours), f"{seconds:.1f} s", *(gains(peer[:2]) for peer in peers))
