"""Hierarchies by h- and p-refinement of a user's mesh."""

from collections.abc import Callable
from typing import Any

import basix.ufl
import ufl
from dolfinx import fem
from dolfinx import mesh as meshing

from dolfinx_cvs.fem.meshes import cell_counts
from dolfinx_cvs.fem.tags import refined_tags
from dolfinx_cvs.inputs.arguments import check_whole, is_list, shown
from dolfinx_cvs.models.hierarchy import Hierarchy
from dolfinx_cvs.models.model import Model


def h_hierarchy(
    build: Callable[..., Model], mesh: Any, levels: int = 5, *, tags: Any = ()
) -> Hierarchy:
    """Return the models on a mesh and on its uniform refinements, each built when first needed.

    Args:
        build: Makes the model as ``build(mesh, *tags)``. Put fields on ``("DG", 0)``, at the cell
            midpoints.
        mesh: The coarsest mesh.
        levels: The number of levels.
        tags: Its ``MeshTags``, of cells or of facets: one, or a list. Each mesh gets them.

    Returns:
        A :class:`Hierarchy`.

    Examples:
        With the bar of :class:`~dolfinx_cvs.LinearModel`:

        >>> def build(domain):
        ...     V, c = fem.functionspace(domain, ("Lagrange", 1)), fem.Constant(domain, 1.0)
        ...     u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
        ...     forms = u * v * ufl.dx, c * v * ufl.dx
        ...     return cvs.LinearModel(*forms, u=uh, output=uh, parameters={c: stats.norm()})
        >>> [model.u.x.array.size for model in cvs.h_hierarchy(build, line, levels=3)]
        [9, 17, 33]
    """
    levels = _checked_levels(build, mesh, levels)
    tags = list(tags) if is_list(tags) else [tags]
    if not all(isinstance(marks, meshing.MeshTags) for marks in tags):
        raise TypeError("tags must be MeshTags, or a list of them")
    meshes = [(mesh, tags)]

    def on_level(level: int) -> Model:
        while len(meshes) <= level:
            (coarse, marks), fine = meshes[-1], _refined(meshes[-1][0])
            meshes.append((fine, [refined_tags(part, coarse, fine) for part in marks]))
        return build(meshes[level][0], *meshes[level][1])

    return Hierarchy(on_level, range(levels))


def _checked_levels(build: Any, mesh: Any, levels: Any) -> int:
    if not (callable(build) and isinstance(mesh, meshing.Mesh)):
        raise TypeError(
            f"expected a model-building function and a mesh, not {shown(build)} and {shown(mesh)}"
        )
    return check_whole("levels", levels, 0)


def _refined(mesh: Any) -> Any:
    """Refine uniformly, and keep the ghost cells and the number of axes, which DOLFINx does not."""
    tdim, element = mesh.topology.dim, mesh.ufl_domain().ufl_coordinate_element()
    if element.degree > 1:
        raise ValueError("a curved mesh cannot be refined here: give Hierarchy your own meshes")
    for dimension in range(1, tdim):
        mesh.topology.create_entities(dimension)
    fine = meshing.uniform_refine(mesh) if tdim > 1 else meshing.refine(mesh)[0]
    nodes, cells = fine.geometry.index_map(), fine.geometry.dofmaps[0][: cell_counts(fine)[0]]
    return meshing.create_mesh(
        mesh.comm,
        nodes.local_to_global(cells.ravel()).reshape(cells.shape),
        ufl.Mesh(element),
        fine.geometry.x[: nodes.size_local, : mesh.geometry.dim].copy(),
        meshing.create_cell_partitioner(meshing.GhostMode.shared_facet, 2),
    )


def p_hierarchy(build: Callable[[Any, int], Model], mesh: Any, levels: int = 5) -> Hierarchy:
    """Return the models of degree 1, 2, ... on one mesh, each built when first needed.

    Args:
        build: Makes the model for a mesh and a degree. Put fields on a :func:`quadrature_space`,
            so that they are refined with the degree.
        mesh: The mesh.
        levels: The number of levels.

    Returns:
        A :class:`Hierarchy`.

    Examples:
        With the bar of :class:`~dolfinx_cvs.LinearModel`:

        >>> def build(domain, degree):
        ...     V, c = fem.functionspace(domain, ("Lagrange", degree)), fem.Constant(domain, 1.0)
        ...     u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
        ...     forms = u * v * ufl.dx, c * v * ufl.dx
        ...     return cvs.LinearModel(*forms, u=uh, output=uh, parameters={c: stats.norm()})
        >>> [model.u.x.array.size for model in cvs.p_hierarchy(build, line, levels=2)]
        [9, 17]
    """
    levels = _checked_levels(build, mesh, levels)
    return Hierarchy(lambda degree: build(mesh, degree), range(1, levels + 1))


def quadrature_space(
    mesh: Any, degree: int, shape: tuple[int, ...] = ()
) -> tuple[Any, ufl.Measure]:
    """Return the space of values at the points of a quadrature rule, and that rule's ``dx``.

    Args:
        mesh: The mesh.
        degree: That of the polynomials which the rule integrates exactly.
        shape: The shape of a value, for vectors and tensors.

    Returns:
        The function space, and the measure with which its Functions must be integrated.

    Examples:
        With the bar of :class:`~dolfinx_cvs.LinearModel`:

        >>> Q, dx = cvs.quadrature_space(line, 3)
        >>> fem.Function(Q).x.array.size  # two points in each cell
        16
    """
    degree = check_whole("degree", degree, 0)
    element = basix.ufl.quadrature_element(mesh.basix_cell(), value_shape=shape, degree=degree)
    dx = ufl.Measure("dx", domain=mesh, metadata={"quadrature_degree": degree})
    return fem.functionspace(mesh, element), dx
