"""Form compilation that is safe for many ranks at once and after a killed job.

FFCx locks a form by creating an empty file, which outlives a killed job, and ranks that find it
give up after ten seconds. Here each form has a cache directory of its own, guarded by a lock that
the system releases. Whoever holds that lock knows that any unfinished file is stale.
"""

from __future__ import annotations

import fcntl
import hashlib
import logging
import os
import sys
import sysconfig
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import ffcx
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap
from ffcx.naming import compute_signature

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.compat import is_same
from dolfinx_cvs.fem.forms import other_meshes
from dolfinx_cvs.fem.meshes import mesh_comm
from dolfinx_cvs.inputs.arguments import is_list, shown
from dolfinx_cvs.runtime.clock import compiling
from dolfinx_cvs.runtime.parallel import collectively

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Compiler:
    """Compiles a model's forms and expressions, with the arguments that DOLFINx takes for that.

    Every method that compiles is collective on the mesh.
    """

    entity_maps: Sequence[Any] | None = None
    form_compiler_options: Mapping[str, Any] | None = None
    jit_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        maps = self.entity_maps
        if maps is not None and not (is_list(maps) and all(isinstance(m, EntityMap) for m in maps)):
            raise TypeError(
                f"entity_maps must be a list of the maps from create_submesh, not {shown(maps)}"
            )
        for name in ("form_compiler_options", "jit_options"):
            if not isinstance(options := vars(self)[name], Mapping | None):
                raise TypeError(f"{name} must be a dict, not {shown(options)}")

    def for_own_forms(self) -> Compiler:
        """Return the compiler of outputs and derived forms, which FFCx's options may not suit."""
        return replace(self, form_compiler_options=None)

    def maps(self, mesh: Any) -> bool:
        """Tell whether an entity map leads to or from a mesh."""
        ends = (end for m in self.entity_maps or () for end in (m.topology, m.sub_topology))
        return any(is_same(end, mesh.topology) for end in ends)

    def is_submesh(self, mesh: Any) -> bool:
        """Tell whether an entity map leads from a mesh to its parent."""
        return any(is_same(m.sub_topology, mesh.topology) for m in self.entity_maps or ())

    def form(self, form: ufl.Form) -> fem.Form:
        """Compile a form whose integrals are all over one mesh."""
        compiler = dict(self.form_compiler_options or {})
        comm = mesh_comm(form.integrals()[0].ufl_domain().ufl_cargo())
        return fem.form(
            form,
            form_compiler_options=compiler,
            jit_options=_precompile(form, comm, compiler, dict(self.jit_options or {})),
            jit_comm=MPI.COMM_SELF,
            entity_maps=self.entity_maps,
        )

    def expression(self, expression: Any, points: Array, mesh: Any) -> fem.Expression:
        """Compile an expression at points of the reference cell of a mesh.

        Evaluate it on all ranks, even with no cells: across meshes that is collective.
        """
        for domain in other_meshes(expression, mesh):
            if not self._covers(domain.ufl_cargo(), mesh):
                raise ValueError(
                    "an expression holds a Function of a mesh that does not cover the cells in "
                    "which it is needed. For a submesh of cells, give entity_maps; for one of "
                    "facets, write an integral"
                )
        domains = ufl.domain.extract_domains(expression)
        if any(domain.topological_dimension > mesh.topology.dim for domain in domains):
            raise ValueError(
                "DOLFINx cannot evaluate a Constant of a mesh on a submesh of its facets: make the "
                "Constant on the submesh, where integrals over the parent can use it too"
            )
        options = _precompile(
            (expression, points), mesh_comm(mesh), {}, dict(self.jit_options or {})
        )
        return fem.Expression(
            expression, points, MPI.COMM_SELF, jit_options=options, entity_maps=self.entity_maps
        )

    def _covers(self, parent: Any, mesh: Any) -> bool:
        """Tell whether a mesh is made of cells of a compiled one."""
        return parent.topology.dim == mesh.topology.dim and any(
            is_same(m.topology, parent.topology) and is_same(m.sub_topology, mesh.topology)
            for m in self.entity_maps or ()
        )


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
    options = _precompile((expression, points), mesh_comm(mesh), {}, {})
    return fem.Expression(expression, points, comm=MPI.COMM_SELF, jit_options=options)


def _precompile(
    source: Any, comm: MPI.Comm, compiler: dict[str, Any], given: dict[str, Any]
) -> dict[str, Any]:
    """Make sure that the cache holds a form, and return the options that find it there."""
    base = dolfinx.jit.get_options(given)
    flags = base["cffi_extra_compile_args"]
    tag = repr((ffcx.get_options(compiler), flags, sysconfig.get_config_var("SOABI")))
    name = _digest(compute_signature([source], tag))
    directory = base["cache_dir"] / "dolfinx_cvs" / name
    options = given | {"cache_dir": directory}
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
                compiler = compiler | {"scalar_type": dolfinx.default_scalar_type}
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
