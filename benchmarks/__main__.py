"""Print the figures of docs/benchmarks.md: ``python -m benchmarks [STUDY ...] [--runs N]``."""

import argparse
import importlib

from dolfinx_cvs.runtime.threads import one_blas_thread

STUDIES = (
    "samples",
    "steps",
    "efficiency",
    "rivals",
    "set_up",
    "examples",
    "examples_repeated",
    "worst_cases",
    "scaling",
    "clusters",
    "fields",
    "allocation",
    "coverage",
    "black_box_coverage",
    "rare_events",
    "rare_flows",
    "questions",
    "multilevel",
    "rmse",
    "tails",
    "validation",
)

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument(
    "studies", nargs="*", metavar="STUDY", help=f"of {', '.join(STUDIES)} (default: all)"
)
parser.add_argument("--runs", type=int, help="independent repetitions, instead of each study's own")
parser.add_argument("--only", default="", help="only the cases whose name contains this")
arguments = parser.parse_args()
if unknown := set(arguments.studies) - set(STUDIES):
    parser.error(f"unknown study: {', '.join(unknown)}")

for name in arguments.studies or STUDIES:
    study = importlib.import_module(f"benchmarks.{name}")
    print(f"\n## {study.__doc__.splitlines()[0]}\n", flush=True)
    with one_blas_thread():  # for the baselines too
        study.main(arguments)
