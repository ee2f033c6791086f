"""How busy the ranks are with a model that sleeps: on emulated nodes, and 64 of them on one.

The busy share is the time in solves over the ranks times the wall time of ``estimate``.
"""

import json
import os
import subprocess
import sys

from benchmarks.common import chosen, header, row
from trials import nodes


def on_one_node(ranks, options, **environment):
    command = "mpirun", "-n", str(ranks), sys.executable, nodes.SLEEPER, json.dumps(options)
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | environment
    done = subprocess.run(command, env=environment, check=True, capture_output=True, timeout=900)
    return json.loads(done.stdout)


def four(library, options):
    if nodes.is_available(library):
        return nodes.on_nodes(library, 4, options, SOLVE_SECONDS="0.2", RANGE="10")


def many(options, seconds, spread, **environment):
    return on_one_node(64, options, SOLVE_SECONDS=str(seconds), RANGE=str(spread), **environment)


CASES = {
    "4 ranks, MPICH, uneven": lambda: four("mpich", {"n": 300}),
    "4 ranks, Open MPI, uneven": lambda: four("openmpi", {"n": 300}),
    "4 ranks, MPICH, uneven, a short run": lambda: four("mpich", {"n": 80}),
    "4 ranks, Open MPI, uneven, a short run": lambda: four("openmpi", {"n": 80}),
    "64 ranks, even": lambda: many({"n": 1920}, 1.0, 1),
    "64 ranks, uneven": lambda: many({"n": 1920}, 1.0, 10),
    "64 ranks, uneven, with a trial solve": lambda: many({"n": 1920}, 1.0, 10, STUCK_AFTER="-1"),
    "64 ranks, uneven and quick": lambda: many({"n": 19200}, 0.1, 10),
    "64 ranks, uneven, to a budget": lambda: many({"budget": 3840}, 0.5, 10),
}


def main(arguments):
    header("case", "solves", "rounds", "wall time", "set-up", "busy")
    for name, case in chosen(CASES, arguments):
        if (result := case()) is None:
            row(name, "not installed", "", "", "", "")
            continue
        timings, ranks = result["timings"], result["ranks"]
        row(
            name,
            f"{result['n']:,}",
            len(result["history"]),
            f"{timings['wall']:.1f} s",
            f"{timings['setup'] / ranks:.1f} s",
            f"{timings['sampling'] / (ranks * timings['wall']):.1%}",
        )
