"""Checks of the installation, each with the way to mend it.

No check is collective, so a rank that fails cannot leave the others waiting.
"""

import contextlib
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Literal

import numpy as np
import threadpoolctl

from dolfinx_cvs.runtime import launcher
from dolfinx_cvs.runtime.threads import THREAD_VARIABLES

#: Seconds that a program started by a check may take.
TIMEOUT = 20.0

# With these, mpirun would start its ranks on other machines.
_HOST_PREFIXES = ("SLURM_", "PBS_", "LSB_", "PE_HOSTFILE", "HYDRA_HOST_FILE")

_WORLD_SCRIPT = "from mpi4py import MPI; print(f'world={MPI.COMM_WORLD.size};')"
_INSTALL = (
    "install this package with its extra 'binary' (Linux x86-64, Python 3.12+) or "
    "conda install -c conda-forge fenics-dolfinx=0.11"
)
_INSTALL_MPI = "pip install mpi4py mpich, or load the MPI module that mpi4py was built with"
_SELECT_REAL = (
    "select a real build (source dolfinx-real-mode in Docker, or conda install 'petsc=*=real*')"
)

_Status = Literal["ok", "warning", "error"]
_Finding = tuple[_Status, str]


@dataclass(frozen=True)
class Check:
    """The outcome of one check.

    Attributes:
        name: What was checked.
        status: An error stops models from running; a warning costs speed or a feature.
        detail: What was found and, unless all is well, how to fix it.
    """

    name: str
    status: Literal["ok", "warning", "error"]
    detail: str


def run_checks() -> list[Check]:
    """Check MPI, DOLFINx, PETSc, the compiler, the form cache, threads and the launcher.

    Returns:
        The same seven checks in the same order, whatever is installed.
    """
    mpi = _attempt("MPI", _check_mpi)
    return [
        mpi,
        _attempt("DOLFINx", _check_dolfinx, needs=mpi),
        _attempt("PETSc", _check_petsc, needs=mpi),
        _attempt("C compiler", _check_compiler),
        _attempt("form cache", _check_cache),
        _attempt("threads", _check_threads),
        _attempt("mpirun", _check_launcher, needs=mpi),
    ]


def launcher_check() -> list[Check]:
    """Check only that the launcher and the MPI library match, without loading DOLFINx."""
    mpi = _attempt("MPI", _check_mpi)
    return [mpi, _attempt("mpirun", _check_launcher, needs=mpi)]


def _attempt(name: str, check: Callable[[], _Finding], needs: Check | None = None) -> Check:
    if needs is not None and needs.status == "error":
        return Check(name, "warning", f"not checked; fix {needs.name} first")
    try:
        return Check(name, *check())
    except Exception as error:  # A broken installation can raise anything.
        return Check(name, "error", f"{_describe(error)}; reinstall it in a fresh environment")


def _describe(error: Exception) -> str:
    return f"{type(error).__name__}: {_gist(str(error))}"


def _gist(output: str) -> str:
    """Pick the line of a program's output that most likely says what went wrong."""
    lines = [line.strip() for line in output.splitlines() if re.search(r"\w", line)]
    errors = [line for line in lines if re.search(r"error\b.*:", line, re.IGNORECASE)]
    return (errors[-1] if errors else lines[0] if lines else "no message")[:200]


def _run(command: list[str]) -> tuple[int | None, str]:
    """Return a program's exit status, or None if it timed out, and its output."""
    env = {key: value for key, value in os.environ.items() if not key.startswith(_HOST_PREFIXES)}
    # A file, not a pipe: a surviving grandchild would hold a pipe open.
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        try:
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=env,
                start_new_session=True,
            )
        except OSError as error:
            return 127, f"{command[0]}: {error.strerror}"
        status = None
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                status = process.wait(TIMEOUT)
        finally:
            if status is None:
                _stop(process)
        log.seek(0)
        return status, log.read()


def _stop(process: subprocess.Popen[bytes]) -> None:
    """End a program and its children, asking first so that a launcher can end its ranks."""
    for request in (signal.SIGTERM, signal.SIGKILL):
        with contextlib.suppress(OSError, subprocess.TimeoutExpired):
            os.killpg(process.pid, request)
            process.wait(1)


def _failure(status: int | None, output: str) -> str:
    return f"no answer within {TIMEOUT:g} s" if status is None else _gist(output)


def _check_mpi() -> _Finding:
    try:
        mpi = import_module("mpi4py.MPI")
    except (ImportError, RuntimeError, OSError) as error:
        return "error", f"MPI does not load ({_describe(error)}); {_INSTALL_MPI}"
    return "ok", f"{launcher.library_name(mpi)}, mpi4py {import_module('mpi4py').__version__}"


def _check_dolfinx() -> _Finding:
    try:
        version = import_module("dolfinx").__version__
    except (ImportError, RuntimeError, OSError) as error:
        return "error", f"finite element models need it ({_describe(error)}); {_INSTALL}"
    if version.split(".")[:2] != ["0", "11"]:
        return "error", f"found {version} but need 0.11; {_INSTALL}"
    return "ok", version


def _check_petsc() -> _Finding:
    try:
        petsc = import_module("petsc4py.PETSc")
    except (ImportError, RuntimeError, OSError) as error:
        return "error", f"petsc4py does not load ({_describe(error)}); {_INSTALL}"
    version = ".".join(map(str, petsc.Sys.getVersion()))
    if (scalar := np.dtype(petsc.ScalarType)) == np.complex128:
        return "warning", (
            f"{version} has complex scalars, on which ScriptModel and FunctionModel work; for "
            f"LinearModel and NonlinearModel, {_SELECT_REAL}"
        )
    if scalar != np.float64:
        return "error", f"{version} has {scalar} scalars but float64 is needed; {_SELECT_REAL}"
    if not petsc.Sys.hasExternalPackage("mumps"):
        return "warning", (
            f"{version} lacks MUMPS, so large and distributed problems get a slower direct solver; "
            "configure PETSc with --download-mumps, or choose a solver in petsc_options"
        )
    return "ok", f"{version}, real double precision, with MUMPS"


def _check_compiler() -> _Finding:
    # The compiler and the flags with which CFFI builds the forms.
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    flags = shlex.split(f"{os.environ.get('CFLAGS', '')} {os.environ.get('CPPFLAGS', '')}")
    flags += [f"-I{sysconfig.get_path(name)}" for name in ("include", "platinclude")]
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "probe.c"), Path(folder, "probe.o")
        source.write_text("#include <Python.h>\nint probe(void) { return PY_MAJOR_VERSION; }\n")
        status, output = _run([*compiler, *flags, "-c", str(source), "-o", str(target)])
        if status == 0 and target.exists():
            return "ok", f"{compiler[0]} compiles against Python.h"
    if re.search(r"Python\.h.*(No such file|not found)", output):
        return "error", "Python.h is missing; install Python's headers (apt install python3-dev)"
    return "error", (
        f"{compiler[0]} cannot compile forms ({_failure(status, output)}); "
        "install a C compiler (apt install gcc), or set CC to one that works"
    )


def _cache_folder() -> Path:
    if sys.modules.get("dolfinx"):  # Its option files may move the cache.
        return Path(import_module("dolfinx.jit").get_options()["cache_dir"])
    return Path(os.environ.get("XDG_CACHE_HOME", "~/.cache"), "fenics").expanduser()


def _check_cache() -> _Finding:
    folder = _cache_folder().absolute()
    try:
        # DOLFINx makes the folder when it needs it; a check leaves nothing behind.
        existing = next(path for path in (folder, *folder.parents) if path.exists())
        with tempfile.TemporaryFile(dir=existing, buffering=0) as file:
            file.write(b"probe")
    except OSError as error:
        return "error", (
            f"cannot write to {folder} ({error.strerror}); set XDG_CACHE_HOME to a writable folder"
        )
    locks = [path for path in folder.glob("libffcx_*.c") if not Path(f"{path}.cached").exists()]
    if locks:
        return "warning", (
            f"{locks[0]} marks an unfinished compilation ({len(locks)} in all), on which the "
            "next run will time out; delete it unless a job is compiling now"
        )
    return "ok", f"{folder} is writable"


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _blas_threads() -> int:
    pools = threadpoolctl.threadpool_info()
    return max((pool["num_threads"] for pool in pools if pool["user_api"] == "blas"), default=1)


def _check_threads() -> _Finding:
    variable = next((name for name in THREAD_VARIABLES if os.environ.get(name)), None)
    threads = _blas_threads() if variable else 1
    # Only the ranks on this machine compete, and a launcher may have bound each to a few cores.
    ranks = launcher.local_ranks()
    cores = (os.cpu_count() or 1) if ranks > 1 else _usable_cores()
    found = f"{ranks} rank(s) x {threads} BLAS thread(s) on {cores} core(s)"
    if ranks > cores:
        return "warning", f"{found}; start at most {cores} rank(s) on this machine"
    if ranks * threads > cores or threads > _usable_cores():
        return "warning", f"{found} is too many; unset {variable} or set it to 1"
    if threads > 1 and not launcher.is_launched():
        return "warning", (
            f"{found}, too many beyond {cores // threads} rank(s); unset {variable} or set it to 1"
        )
    return "ok", found


def _check_launcher() -> _Finding:
    mpi = import_module("mpi4py.MPI")
    library, size = launcher.library_name(mpi), mpi.COMM_WORLD.size
    if size == 1 and not launcher.is_launched():
        return _try_launcher(library)
    if cause := launcher.mismatch(mpi):
        return "error", cause
    return "ok", f"running on {size} rank(s) of {library}"


def _try_launcher(library: str) -> _Finding:
    program = shutil.which("mpirun") or shutil.which("mpiexec")
    if program is None:
        return "warning", f"not found, so runs are serial; put the mpirun of {library} on PATH"
    status, output = _run([program, "-n", "2", sys.executable, "-c", _WORLD_SCRIPT])
    sizes = re.findall(r"world=(\d+);", output)
    if status == 0 and sizes == ["2", "2"]:
        return "ok", f"{program} starts 2 ranks of {library}"
    if "1" in sizes:
        return "error", (
            f"{program} does not match {library}: each rank sees a world of 1 and would repeat "
            f"the whole job; {launcher.MATCH_MPIRUN}"
        )
    # Login nodes and small containers refuse to launch although the installation is sound.
    return "warning", (
        f"{program} -n 2 failed ({_failure(status, output)}); check that this machine lets you "
        f"start two ranks, and {launcher.MATCH_MPIRUN}"
    )
