"""Parts of a mesh on which a coefficient is uncertain."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import la
from dolfinx import mesh as meshing

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.compat import cpp_object, is_same
from dolfinx_cvs.fem.meshes import cell_counts, mesh_comm
from dolfinx_cvs.inputs.arguments import check_numbers, shown
from dolfinx_cvs.runtime.parallel import collectively

BEYOND_CHANCE = 1e-6  # that the numbers of true cells all happen to be those of boundary facets

FACET_REMEDY = "For facets, pass the MeshTags themselves, as in Region(law, facet_tags, 1)"


@dataclass(frozen=True)
class Region:
    """An uncertain value on a part of the mesh. Elsewhere the ``Function`` keeps its values.

    On facets, a continuous ``Function`` is set on the facets themselves and a discontinuous one in
    the cells beside them. A field is then expanded on the facets alone.

    Args:
        value: A :class:`RandomField`, a distribution for one value throughout the region, or a
            :class:`Correlated`.
        cells: ``MeshTags`` of cells or of facets; local cell indices; or a marker of cells as for
            ``dolfinx.mesh.locate_entities``.
        tag: Which of the tags' values make up the region, one or a list; by default all.

    Examples:
        With the bar of :class:`~dolfinx_cvs.LinearModel`:

        >>> left = cvs.Region(cvs.lognormal(1.0, 0.5), lambda x: x[0] < 0.51)
        >>> right = cvs.Region(cvs.lognormal(4.0, 0.5), lambda x: x[0] > 0.49)
        >>> cvs.LinearModel(a, L, u=uh, bcs=bcs, output=uh, parameters={k: [left, right]}).dimension
        2
    """

    value: Any
    cells: Any
    tag: int | Sequence[int] | None = None


@dataclass(frozen=True)
class Entities:
    """Some cells, or some facets, by their local indices."""

    mesh: Any
    dim: int
    indices: Array

    @classmethod
    def all_cells(cls, mesh: Any) -> "Entities":
        """Return the whole mesh."""
        return cls(mesh, mesh.topology.dim, np.arange(cell_counts(mesh)[1], dtype=np.int32))

    @property
    def are_cells(self) -> bool:
        """Whether they are cells."""
        return bool(self.dim == self.mesh.topology.dim)

    @property
    def owned(self) -> Array:
        """The indices that this rank owns."""
        return self.indices[self.indices < self.mesh.topology.index_map(self.dim).size_local]

    def beside(self) -> tuple[Array, Array]:
        """Return all pairs of one of these entities and a cell that it belongs to."""
        if self.are_cells:
            return self.indices, self.indices
        links = self.mesh.topology.connectivity(self.dim, self.mesh.topology.dim)
        entity = np.repeat(np.arange(links.num_nodes), np.diff(links.offsets))
        chosen = np.isin(entity, self.indices)
        return entity[chosen], links.array[chosen]


def entities_of(
    mesh: Any, where: Any, tag: Any, what: str, forms: Sequence[ufl.Form] = (), function: Any = None
) -> Entities:
    """Return the entities that a user has named. Collective.

    Args:
        mesh: The mesh.
        where: Tags, cell indices or a marker.
        tag: Which of the tags' values; ``None`` for all.
        what: What they are for, in a message.
        forms: The model's forms, whose facet tags show facet numbers for what they are.
        function: The coefficient that is set there, if any.
    """
    if isinstance(where, meshing.MeshTags):
        return _tagged(mesh, where, tag, what)
    tdim = mesh.topology.dim
    with collectively(mesh_comm(mesh)):
        if tag is not None:
            raise ValueError(f"a tag of {what} needs the MeshTags that it is a value of")
        if callable(where) and not isinstance(where, ufl.Form | ufl.core.expr.Expr):
            return Entities(mesh, tdim, np.asarray(meshing.locate_entities(mesh, tdim, where)))
        cells = check_numbers(f"the cells of {what}", where, "tags, indices or a marker function")
        whole = np.asarray(where).dtype.kind in "iu"
        if cells.size and not (whole and 0 <= cells.min() <= cells.max() < cell_counts(mesh)[1]):
            raise ValueError(
                f"the cells of {what} must be local cell indices, not {shown(where)}. "
                + FACET_REMEDY
            )
    cells = np.unique(cells).astype(np.int32)
    if _are_facets(mesh, cells, function, forms):
        raise ValueError(f"the indices of {what} are those of facets, not of cells. {FACET_REMEDY}")
    return Entities(mesh, tdim, cells)


def _tagged(mesh: Any, tags: meshing.MeshTags, tag: Any, what: str) -> Entities:
    if not is_same(cpp_object(tags).topology, mesh.topology):
        raise ValueError(f"the tags of {what} belong to another mesh")
    comm, topology = mesh_comm(mesh), mesh.topology
    present = np.unique(np.concatenate(comm.allgather(np.unique(tags.values))))
    wanted = present if tag is None else check_numbers("tag", tag, "whole numbers").ravel()
    if len(missing := np.setdiff1d(wanted, present)):
        raise ValueError(f"{what} asks for the tag {missing[0]:g}, but there are {shown(present)}")
    topology.create_connectivity(tags.dim, topology.dim)
    topology.create_connectivity(topology.dim, tags.dim)
    # A rank may have been given the tags of its owned entities only, or of its ghosts only.
    marks = la.vector(topology.index_map(tags.dim))
    marks.array[:] = 0
    marks.array[tags.indices[np.isin(tags.values, wanted)]] = 1
    return Entities(mesh, tags.dim, np.flatnonzero(on_any_rank(marks)).astype(np.int32))


def on_any_rank(marks: la.Vector) -> Array:
    """Tell, for each local entry of a vector, whether any rank has marked it. Collective."""
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    return np.asarray(marks.array > 0)


def _are_facets(mesh: Any, numbers: Array, function: Any, forms: Sequence[ufl.Form]) -> bool:
    """Tell whether valid cell numbers were meant as facet numbers. Collective."""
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
    on_facets_only = bool(integrals) and not any(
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
