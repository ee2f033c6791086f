"""The true error of multilevel runs, on the elastic beam with one gamma variable.

The deflection is inversely proportional to the modulus, so its exact mean follows from the mesh
limit at 30 GPa.
"""

import numpy as np

import dolfinx_cvs as cvs
from benchmarks.common import chosen, header, row

RMSE = 2e-4
LIMIT_AT_30_GPA = 0.023027
EXACT_MEAN = LIMIT_AT_30_GPA * 30e9 / (4.188e9 * (7.1633 - 1))


def main(arguments):
    levels = cvs.problems.beam_levels(heterogeneous=False)
    header("sampler", "runs", "requested RMSE", "reported", "true")
    for sampler, _ in chosen(dict.fromkeys(("mc", "lattice", "sobol")), arguments):
        seeds = range(arguments.runs or 100)
        results = [
            cvs.multilevel(levels, rmse=RMSE, sampler=sampler, seed=s, progress=False)
            for s in seeds
        ]
        true = np.sqrt(np.mean([(result.mean.value - EXACT_MEAN) ** 2 for result in results]))
        row(
            sampler,
            len(results),
            RMSE,
            f"{np.median([r.rmse for r in results]):.2e}",
            f"{true:.2e}",
        )
