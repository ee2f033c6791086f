"""Make ``tests/data/release_0_1``. Run this against the released commit, ea441fe, only.

Data made by any later code would prove nothing. With that commit checked out in ``RELEASE``::

    cd tests && PYTHONPATH=RELEASE python -m release.record
"""

import contextlib
import hashlib
import json
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np

import dolfinx_cvs as cvs
from release import interface, stores, values
from release.common import DATA, command, outcome

RELEASED_SOURCE = "7e8fc8c80445e450"


def source_digest():
    files = sorted(Path(cvs.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


def save(name, sections):
    """Write one line for each entry, so that the file can be searched."""

    def lines(entries):
        return ",\n".join(
            f"  {json.dumps(key)}: {json.dumps(value, default=lambda a: np.asarray(a).tolist())}"
            for key, value in entries.items()
        )

    body = ",\n".join(f' "{key}": {{\n{lines(entries)}\n }}' for key, entries in sections.items())
    (DATA / f"{name}.json").write_text(f"{{\n{body}\n}}\n")


def record_interface():
    with tempfile.TemporaryDirectory() as directory, contextlib.chdir(directory):
        objects = interface.instances(directory)
        interface.write_command_files(directory)
        commands = {}
        for line in interface.SEEDED_COMMANDS + interface.OTHER_COMMANDS:
            code, data = interface.run_with_json(line)
            # How far a run gets in a given time varies, and with it what is defined.
            timed = "--max-time" in line
            commands[line] = {
                "code": code,
                "layout": None if data is None or timed else interface.layout(data),
                "outcome": outcome(data) if line in interface.SEEDED_COMMANDS else None,
            }
    return {
        "names": {name: interface.describe(name) for name in interface.public_names()},
        "attributes": {
            name: {key: interface.kind_of(getattr(objects[name], key)) for key in listed.split()}
            for name, listed in interface.ATTRIBUTES.items()
        },
        "json": {
            name: interface.layout(thing.to_dict())
            for name, thing in objects.items()
            if hasattr(thing, "to_dict")
        },
        "flags": {name: interface.flags(name)[0] for name in ("", *interface.SUBCOMMANDS)},
        "commands": commands,
    }


def record_store(name):
    case, store = stores.CASES[name], DATA / "stores" / name
    launcher = ["mpirun", "-n", str(case.ranks)] * (case.ranks > 1)
    done = subprocess.run([*launcher, sys.executable, "-m", "release.record", name], timeout=300)
    killed = case.stop is not None and case.stop[0] == stores.KILL
    assert bool(done.returncode) == killed != (store / "result.json").exists(), name
    report = json.loads(command("report", store, "--json", "-")[1])
    assert report["converged"] == (case.stop is None), name
    entry = {
        "samples": [stores.digest(samples) for samples in stores.saved_samples(store, case)],
        "report": outcome(report),
    }
    with tempfile.TemporaryDirectory() as fresh:
        entry["uninterrupted"] = outcome(case.run(fresh, stores.Watch()).to_dict())
        if "n" in case.options:
            entry["extended"] = outcome(case.run(fresh, stores.Watch(), **case.further).to_dict())
    return entry


def write_store(name):
    case = stores.CASES[name]
    last = MPI.COMM_WORLD.rank == case.ranks - 1
    case.run(DATA / "stores" / name, stores.Watch(lambda draw: True, case.stop if last else None))


if __name__ == "__main__":
    if source_digest() != RELEASED_SOURCE:
        sys.exit(f"{Path(cvs.__file__).parent} is not the released code")
    if sys.argv[1:]:
        write_store(sys.argv[1])
    else:
        DATA.mkdir()  # never over data that exists
        save("interface", record_interface())
        arrays = {name: make() for name, make in values.ARRAYS.items()}
        runs = {name: outcome(run().to_dict()) for name, run in values.RUNS.items()}
        save("values", {"arrays": arrays, "runs": runs})
        save("stores", {"stores": {name: record_store(name) for name in stores.CASES}})
