"""Form compilation that is safe for many ranks at once and after a killed job.

FFCx locks a form by creating an empty file, which outlives a killed job, and ranks that find it
give up after ten seconds. Here each form has a cache directory of its own, guarded by a lock that
the system releases. Whoever holds that lock knows that any unfinished file is stale.
"""

import fcntl
import hashlib
import logging
import os
import sys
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

log = logging.getLogger(__name__)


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

    Returns:
        The compiled expression, for ``Function.interpolate`` or its own ``eval``.

    Examples:
        With the bar of :class:`~dolfinx_cvs.LinearModel`:

        >>> slope = cvs.compile_expression(uh.dx(0), np.array([[0.5]]), line)
        >>> uh.interpolate(lambda x: 3 * x[0])
        >>> slope.eval(line, np.array([0], dtype=np.int32)).round(3)
        array([[3.]])
    """
    options = _precompile((expression, points), mesh_comm(mesh))
    return fem.Expression(expression, points, comm=MPI.COMM_SELF, jit_options=options)


def _precompile(source: Any, comm: MPI.Comm) -> dict[str, Any]:
    """Make sure that the cache holds a form, and return the options that find it there."""
    base = dolfinx.jit.get_options()
    tag = repr(
        (ffcx.get_options(), base["cffi_extra_compile_args"], sysconfig.get_config_var("SOABI"))
    )
    name = _digest(compute_signature([source], tag))
    directory = base["cache_dir"] / "dolfinx_cvs" / name
    options = {"cache_dir": directory}
    # FFCx's own name for a form depends on more than ours, so what one environment has compiled
    # does not let another skip the lock.
    marker = directory / f"{_digest(_environment(base))}.ready"
    # The lock is let go before anything collective happens, or ranks could wait for each other.
    with compiling(), collectively(comm):
        if _unfinished(directory) or not (marker.exists() and any(directory.glob("*.c.cached"))):
            log.debug("compiling a form in %s", directory)
            directory.mkdir(parents=True, exist_ok=True)
            with (directory / "lock").open("w") as lock:
                with suppress(OSError):  # some cluster file systems are mounted without locks
                    fcntl.flock(lock, fcntl.LOCK_EX)
                    for stale in _unfinished(directory):
                        stale.unlink()
                compiler = {"scalar_type": dolfinx.default_scalar_type}
                dolfinx.jit.ffcx_jit(MPI.COMM_SELF, source, compiler, options | {"timeout": 300})
                marker.touch()
    return options


def _environment(options: dict[str, Any]) -> str:
    """Return all that may change what a form is compiled to."""
    flags = sysconfig.get_config_var("CFLAGS"), os.environ.get("CFLAGS")
    chosen = {key: value for key, value in options.items() if key.startswith("cffi")}
    return repr((sys.prefix, flags, chosen, dolfinx.default_scalar_type))


def _digest(text: str) -> str:
    return hashlib.sha1(text.encode()).hexdigest()[:20]


def _unfinished(directory: Path) -> list[Path]:
    return [file for file in directory.glob("*.c") if not file.with_suffix(".c.cached").exists()]
