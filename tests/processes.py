"""Launching real processes and MPI ranks, always with a time-out."""

import os
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
# There may be more ranks than cores: allow that, and let waiting ranks give way.
SHARING = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "16",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def start(*arguments, ranks=None, cwd=None, mpirun="mpirun", **environment):
    launcher = [mpirun, "-n", str(ranks)] if ranks else []
    folders = ROOT, ROOT / "tests", ROOT / "tests" / "startup"
    paths = os.pathsep.join(filter(None, [*map(str, folders), os.environ.get("PYTHONPATH")]))
    # Without cached bytecode, each process would compile SciPy and the package again.
    imports = {"PYTHONPATH": paths, "PYTHONDONTWRITEBYTECODE": "", "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | SHARING | imports | environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def finish(process, timeout=400):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        raise AssertionError(f"{process.args} hung: {process.communicate()}") from None
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def run(*arguments, code=0, **options):
    done = finish(start(*arguments, **options))
    assert done.returncode == code, done.stdout + done.stderr
    return done
