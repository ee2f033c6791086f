"""Parts of a mesh on which a coefficient is uncertain."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshing

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.coefficients import describe
from dolfinx_cvs.fem.meshes import cell_counts, mesh_comm
from dolfinx_cvs.inputs.arguments import check_numbers, shown
from dolfinx_cvs.runtime.parallel import collectively

BEYOND_CHANCE = 1e-6  # that the numbers of true cells all happen to be those of boundary facets

FACET_REMEDY = (
    "For a value on facets, pass the cells beside them: "
    "dolfinx.mesh.compute_incident_entities(mesh.topology, facets, tdim - 1, tdim)"
)


@dataclass(frozen=True)
class Region:
    """An uncertain value on a part of the mesh. Elsewhere the ``Function`` keeps its values.

    Attributes:
        value: A :class:`RandomField`, or a distribution for one value throughout the region.
        cells: Local cell indices, such as ``cell_tags.find(1)``, or a marker as for
            ``dolfinx.mesh.locate_entities``.
    """

    value: Any
    cells: Array | Callable[[Array], Array]


def cells_of(region: Region, function: fem.Function, forms: Sequence[ufl.Form]) -> Array:
    """Return the local cells of a function's region. Collective."""
    mesh = function.function_space.mesh
    with collectively(mesh_comm(mesh)):
        if callable(region.cells):
            return np.asarray(meshing.locate_entities(mesh, mesh.topology.dim, region.cells))
        cells = check_numbers("a Region's cells", region.cells, "cell indices or a marker function")
        whole = np.asarray(region.cells).dtype.kind in "iu"
        if cells.size and not (whole and 0 <= cells.min() <= cells.max() < cell_counts(mesh)[1]):
            raise ValueError(
                "a Region's cells must be local cell indices, as from cell_tags.find(...), not "
                f"{shown(region.cells)}. {FACET_REMEDY}"
            )
    cells = np.unique(cells).astype(np.int32)
    if _are_facets(cells, function, forms):
        raise ValueError(
            f"the indices in a Region of {describe(function)} are those of facets, not of cells. "
            f"{FACET_REMEDY}"
        )
    return cells


def _are_facets(numbers: Array, function: fem.Function, forms: Sequence[ufl.Form]) -> bool:
    """Tell whether valid cell numbers were meant as facet numbers. Collective."""
    mesh = function.function_space.mesh
    comm, topology, tdim = mesh_comm(mesh), mesh.topology, mesh.topology.dim

    def everywhere(condition: Any) -> bool:
        return not comm.allreduce(not condition)

    if not everywhere(tdim == 1 or _has_facets(topology)):  # then nobody has numbered them
        return False
    topology.create_connectivity(tdim - 1, tdim)
    count, links = comm.allreduce(len(numbers)), topology.connectivity(tdim - 1, tdim)
    exterior = np.diff(links.offsets) == 1
    if not count or not everywhere(numbers.max(initial=-1) < len(exterior)):
        return False
    beside = meshing.compute_incident_entities(topology, numbers, tdim - 1, tdim)
    if everywhere(np.array_equal(np.sort(beside), numbers)):  # both readings are the same
        return False

    integrals = [integral for form in forms for integral in form.integrals()]
    on_facets_only = not any(
        integral.integral_type() == "cell" and function in ufl.Form([integral]).coefficients()
        for integral in integrals
    )
    if everywhere(exterior[numbers].all()):
        share = comm.allreduce(int(exterior.sum())) / comm.allreduce(len(exterior))
        at_boundary = links.array[links.offsets[:-1][exterior]]
        if share**count < BEYOND_CHANCE or (
            on_facets_only and not everywhere(np.isin(numbers, at_boundary).all())
        ):
            return True
    for integral in integrals if on_facets_only or count > 2 else ():
        tags = integral.subdomain_data()
        if not (isinstance(tags, meshing.MeshTags) and tags.dim == tdim - 1):
            continue
        marks = np.unique(np.concatenate(comm.allgather(np.unique(tags.values))))
        for facets in map(tags.find, marks):
            cells = meshing.compute_incident_entities(topology, facets, tdim - 1, tdim)
            among_facets, among_cells = (
                everywhere(np.isin(numbers, s).all()) for s in (facets, cells)
            )
            whole_tag = among_facets and comm.allreduce(len(facets)) == count
            if (among_facets and not among_cells) if on_facets_only else whole_tag:
                return True
    return False


def _has_facets(topology: Any) -> bool:
    try:
        return topology.index_map(topology.dim - 1) is not None
    except RuntimeError:
        return False
