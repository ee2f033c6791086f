"""Runs on emulated nodes: ``python -m trials.nodes LIBRARY RANKS OPTIONS``.

The ranks talk over TCP on a private loopback. LIBRARY is "openmpi", for Debian's openmpi-bin, which
gets two host names; or "mpich", which is told to take every rank for a node of its own. OPTIONS are
those of ``trials/sleeper.py``.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from trials import namespace

ROOT = Path(__file__).parents[1]
SLEEPER = ROOT / "trials" / "sleeper.py"
# In the place of ssh: it drops the options, and runs the command under the name of its host.
REMOTE_SHELL = """#!/bin/sh
while [ "${1#-}" != "$1" ]; do shift; done
host=$1
shift
exec unshare --uts sh -c "hostname $host; $*"
"""


def open_mpi(program=None):
    """Return its mpirun, and the environment in which this Python uses its library."""
    if not (program := program or shutil.which("mpirun.openmpi")):
        return None
    own = Path(program).parents[1] / "lib" / "libmpi.so.40"
    return program, {
        "MPI4PY_LIBMPI": str(own) if own.exists() else own.name,
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    }


def is_available(library):
    if library == "openmpi":
        return namespace.is_available() and open_mpi() is not None
    return namespace.is_available() and shutil.which("mpiexec.hydra") is not None


def launcher(library, ranks, shell):
    hosts = f"first:{ranks - ranks // 2},second:{ranks // 2}"
    if library == "mpich":
        return ["mpiexec.hydra"], {
            "MPIR_CVAR_NOLOCAL": "1",
            "MPIR_CVAR_CH4_NETMOD": "ofi",
            "FI_PROVIDER": "tcp",
        }
    program, environment = open_mpi()
    settings = {
        "plm_rsh_agent": shell,
        "btl": "tcp,self",
        "btl_tcp_if_include": "lo",
        "oob_tcp_if_include": "lo",
        "mpi_yield_when_idle": "1",
    }
    words = [word for name, value in settings.items() for word in ("--mca", name, value)]
    words += [word for name in environment for word in ("-x", name)]
    return [program, *words, "--bind-to", "none", "--host", hosts], environment


def on_nodes(library, ranks, options, **environment):
    """Return the result of the sleeper, from a process that has a network of its own."""
    command = sys.executable, "-m", __spec__.name, library, str(ranks), json.dumps(options)
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True, timeout=400
    )
    if done.returncode:
        raise RuntimeError(done.stdout + done.stderr)
    return json.loads(done.stdout)


if __name__ == "__main__":
    library, ranks, options = sys.argv[1:]
    namespace.enter()
    with tempfile.TemporaryDirectory() as folder:
        (shell := Path(folder, "remote-shell")).write_text(REMOTE_SHELL)
        shell.chmod(0o755)
        words, environment = launcher(library, int(ranks), str(shell))
        command = [*words, "-n", ranks, sys.executable, str(SLEEPER), options]
        # Unlike a time-out of Python's own, this lets the launcher end its ranks.
        command = ["timeout", "--kill-after=10", "300", *command]
        done = subprocess.run(command, env=os.environ | environment, stdin=subprocess.DEVNULL)
    sys.exit(done.returncode)
