"""Form compilation that is safe for many ranks at once and after a killed job.

FFCx locks a form by creating an empty file, which outlives a killed job, and ranks that find it
give up after ten seconds. Here each form has a cache directory of its own, guarded by a lock that
the system releases. Whoever holds that lock knows that any unfinished file is stale.
"""

import fcntl
import hashlib
import sysconfig
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import ffcx
import ufl
from dolfinx import fem
from ffcx.naming import compute_signature

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.meshes import mesh_comm
from dolfinx_cvs.runtime.clock import compiling
from dolfinx_cvs.runtime.parallel import collectively


def compile_form(form: ufl.Form) -> fem.Form:
    """Return a compiled form. Collective on its mesh."""
    options = _precompile(form, mesh_comm(form.ufl_domain().ufl_cargo()))
    return fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF)


def compile_expression(expression: Any, points: Array, mesh: Any) -> fem.Expression:
    """Return a ``dolfinx.fem.Expression``, compiled safely however many ranks start at once.

    Args:
        expression: The UFL expression.
        points: Where to evaluate it, on the reference cell.
        mesh: The mesh, on which this is collective.
    """
    options = _precompile((expression, points), mesh_comm(mesh))
    return fem.Expression(expression, points, comm=MPI.COMM_SELF, jit_options=options)


def _precompile(source: Any, comm: MPI.Comm) -> dict[str, Any]:
    """Make sure that the cache holds a form, and return the options that find it there."""
    base = dolfinx.jit.get_options()
    tag = repr(
        (ffcx.get_options(), base["cffi_extra_compile_args"], sysconfig.get_config_var("SOABI"))
    )
    name = hashlib.sha1(compute_signature([source], tag).encode()).hexdigest()[:20]
    directory = base["cache_dir"] / "dolfinx_cvs" / name
    options = {"cache_dir": directory}
    # The lock is let go before anything collective happens, or ranks could wait for each other.
    with compiling(), collectively(comm):
        if _unfinished(directory) or not any(directory.glob("*.c.cached")):
            directory.mkdir(parents=True, exist_ok=True)
            with (directory / "lock").open("w") as lock:
                with suppress(OSError):  # some cluster file systems are mounted without locks
                    fcntl.flock(lock, fcntl.LOCK_EX)
                    for stale in _unfinished(directory):
                        stale.unlink()
                compiler = {"scalar_type": dolfinx.default_scalar_type}
                dolfinx.jit.ffcx_jit(MPI.COMM_SELF, source, compiler, options | {"timeout": 300})
    return options


def _unfinished(directory: Path) -> list[Path]:
    return [file for file in directory.glob("*.c") if not file.with_suffix(".c.cached").exists()]
