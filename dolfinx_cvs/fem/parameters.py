"""The uncertain coefficients of a model, as functions of standard normal variables."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem, la
from dolfinx import mesh as meshing

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.meshes import cell_counts, lumped_quadrature, team_of
from dolfinx_cvs.inputs.fields import RandomField
from dolfinx_cvs.inputs.marginals import Marginal, is_distribution
from dolfinx_cvs.sampling.parallel import collectively, summed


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


@dataclass(frozen=True)
class Slot:
    """One random input, and the entries of a coefficient that it sets.

    Attributes:
        coefficient: A ``Function`` or a ``Constant``.
        entries: Local indices into its values, ghosts included.
        variables: The entries of ``theta`` that it depends on.
        transform: From the Gaussian to the physical value.
        modes: The Gaussian value is ``modes @ theta[variables]``; one row serves all entries.
        is_field: Whether the value varies in space.
    """

    coefficient: Any
    entries: Array
    variables: slice
    transform: Marginal
    modes: Array
    is_field: bool

    def project(self, dual: Array) -> Array:
        """Return the rows of a local dual vector summed as the rows of ``modes`` are used."""
        picked = dual[self.entries]
        return picked if self.is_field else picked.sum(keepdims=True)


def values_of(coefficient: Any) -> Array:
    """Return a writable, flat view of the local values of a ``Function`` or ``Constant``."""
    is_constant = isinstance(coefficient, fem.Constant)
    return np.asarray(coefficient.value.reshape(-1) if is_constant else coefficient.x.array)


def describe(coefficient: Any) -> str:
    """Name a coefficient in a message."""
    if isinstance(coefficient, fem.Constant):
        return f"the Constant with value {coefficient.value}"
    return f"the Function {coefficient.name!r}"


class Parameters:
    """Writes draws into the user's coefficients.

    The variables follow the order of the mapping. A field that appears twice is the same field;
    a distribution that appears twice gives independent variables.

    Attributes:
        coefficients: The uncertain ``Function`` and ``Constant`` objects.
        slots: Their random inputs.
        dimension: The number of variables.
    """

    def __init__(self, parameters: Mapping[Any, Any], mesh: Any) -> None:
        self._mesh = mesh
        self._fixed: list[tuple[Array, int, float]] = []
        with collectively(team_of(mesh)):
            if not isinstance(parameters, Mapping) or not parameters:
                raise ValueError("parameters must map at least one Function or Constant to its law")
            inputs = [entry for item in parameters.items() for entry in self._inputs(*item)]
        self.coefficients = list(parameters)
        self.slots: list[Slot] = []
        self.dimension = 0
        fields: dict[RandomField, slice] = {}
        for coefficient, law, where in inputs:
            entries = (
                where if isinstance(coefficient, fem.Constant) else self._dofs(coefficient, where)
            )
            if not isinstance(law, RandomField):
                slot = Slot(
                    coefficient, entries, self._claim(1), Marginal(law), np.ones((1, 1)), False
                )
            else:
                if law not in fields:
                    self._expand(law, [cells for _, other, cells in inputs if other is law])
                    fields[law] = self._claim(law.dimension)
                x = coefficient.function_space.tabulate_dof_coordinates()
                modes = law.modes(x[entries, : mesh.geometry.dim])
                slot = Slot(coefficient, entries, fields[law], law.transform, modes, True)
            self.slots.append(slot)

    def assign(self, theta: Array) -> None:
        """Set every coefficient to its value for one draw."""
        for values, component, number in self._fixed:
            values[component] = number
        for slot in self.slots:
            physical = slot.transform(slot.modes @ theta[slot.variables])
            values_of(slot.coefficient)[slot.entries] = physical

    def variability(self) -> Array:
        """Return the mean relative change that each variable gives its coefficient, up to one."""
        sums, counts = np.zeros((2, self.dimension))
        for slot in self.slots:
            first, second = slot.transform.derivatives()
            # For a log-normal law, both ratios are the standard deviation of the logarithm.
            ratios = abs(second / (first or np.inf)), abs(first / (slot.transform.median or np.inf))
            modes = slot.modes
            if slot.is_field:
                modes = modes[
                    slot.entries < slot.coefficient.function_space.dofmap.index_map.size_local
                ]
            sums[slot.variables] += min(max(ratios), 1.0) * np.abs(modes).sum(axis=0)
            counts[slot.variables] += len(modes)
        return summed(team_of(self._mesh), sums) / summed(team_of(self._mesh), counts)

    def _claim(self, count: int) -> slice:
        self.dimension += count
        return slice(self.dimension - count, self.dimension)

    def _inputs(self, coefficient: Any, law: Any) -> Iterator[tuple[Any, Any, Array]]:
        """Yield each law with its place: a constant's component, or a function's cells."""
        if isinstance(coefficient, fem.Constant):
            values = values_of(coefficient)
            laws = np.array(law, dtype=object).ravel() if isinstance(law, list | tuple) else [law]
            if len(laws) != len(values):
                raise ValueError(
                    f"{describe(coefficient)} has {len(values)} components: give a list with a "
                    "distribution or a number for each"
                )
            for i, component in enumerate(laws):
                if is_distribution(component):
                    yield coefficient, component, np.array([i])
                elif isinstance(component, Real) and len(laws) > 1:
                    self._fixed.append((values, i, float(component)))
                else:
                    raise TypeError(
                        f"{describe(coefficient)} needs a SciPy distribution, not {component!r}; "
                        "a RandomField needs a Function"
                    )
        elif isinstance(coefficient, fem.Function):
            space = coefficient.function_space
            if coefficient.ufl_shape or len(space.component()) or space.mesh is not self._mesh:
                raise ValueError(
                    f"{describe(coefficient)} must be a whole, scalar Function on the mesh of u; "
                    "build a tensor from scalar ones with ufl.as_tensor"
                )
            for part in law if isinstance(law, list | tuple) else [law]:
                region = part if isinstance(part, Region) else Region(part, self._all_cells())
                if not (isinstance(region.value, RandomField) or is_distribution(region.value)):
                    raise TypeError(
                        f"{describe(coefficient)} needs a RandomField, a SciPy distribution or "
                        f"Regions of them, not {region.value!r}"
                    )
                yield coefficient, region.value, self._cells(region)
        else:
            raise TypeError(f"a parameter must be a Function or a Constant, not {coefficient!r}")

    def _all_cells(self) -> Array:
        return np.arange(cell_counts(self._mesh)[1])

    def _cells(self, region: Region) -> Array:
        if callable(region.cells):
            return np.asarray(
                meshing.locate_entities(self._mesh, self._mesh.topology.dim, region.cells)
            )
        cells = np.asarray(region.cells)
        if cells.size and (
            cells.dtype.kind not in "iu" or not np.isin(cells, self._all_cells()).all()
        ):
            raise ValueError("a Region's cells must be local cell indices, as from tags.find(...)")
        return cells.astype(np.int32)

    def _dofs(self, function: fem.Function, cells: Array) -> Array:
        """Return the dofs of some cells, and take them from the regions listed before."""
        space = function.function_space
        marks = fem.create_vector(space)
        marks.array[:] = 0
        marks.array[space.dofmap.list[cells]] = 1
        marks.scatter_reverse(la.InsertMode.add)
        marks.scatter_forward()
        inside = marks.array > 0
        if not team_of(self._mesh).allreduce(int(inside.sum())):
            raise ValueError(f"a Region of {describe(function)} has no cells")
        for i, slot in enumerate(self.slots):
            if slot.coefficient is function:
                kept = ~inside[slot.entries]
                modes = slot.modes[kept] if slot.is_field else slot.modes
                self.slots[i] = replace(slot, entries=slot.entries[kept], modes=modes)
        return np.flatnonzero(inside)

    def _expand(self, field: RandomField, regions: list[Array]) -> None:
        if not field.expanded:
            cells = np.unique(np.concatenate(regions))
            owned = cells[cells < cell_counts(self._mesh)[0]]
            lengths = field.kernel.lengths(self._mesh.geometry.dim)
            field.expand(*lumped_quadrature(self._mesh, owned, lengths, field.resolution))
