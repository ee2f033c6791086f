"""The uncertain coefficients of a model, as functions of standard normal variables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.binding.regions import Region, cells_of
from dolfinx_cvs.fem.coefficients import describe, values_of
from dolfinx_cvs.fem.meshes import (
    bounding_box,
    cell_counts,
    cell_volumes,
    lumped_quadrature,
    mesh_comm,
)
from dolfinx_cvs.inputs.arguments import shown
from dolfinx_cvs.inputs.boxes import box_rule
from dolfinx_cvs.inputs.fields import RandomField
from dolfinx_cvs.inputs.marginals import Marginal, is_distribution
from dolfinx_cvs.runtime.parallel import collectively, summed

# A whole field is expanded on its bounding box if the domain fills this much of it, as a triangle
# does. It is then the same for every mesh of that domain, at the price of twice the terms at most.
FILLS_BOX = 0.45


@dataclass(frozen=True)
class Slot:
    """One random input, and the entries of a coefficient that it sets.

    Attributes:
        coefficient: A ``Function`` or a ``Constant``.
        entries: Local indices into its values, ghosts included.
        variables: The entries of ``theta`` that it depends on.
        transform: From the Gaussian to the physical value.
        modes: The Gaussian value is ``modes @ theta[variables]``; one row serves all entries.
        field: The field, if the value varies in space.
        points: The coordinates of a field's entries.
    """

    coefficient: Any
    entries: Array
    variables: slice
    transform: Marginal
    modes: Array
    field: RandomField | None = None
    points: Any = None

    @property
    def is_field(self) -> bool:
        """Whether the value varies in space."""
        return self.field is not None

    def values(self, theta: Array, completion: float) -> Array:
        """Return the physical values; ``completion`` picks what a default truncation leaves out."""
        gaussian, field = self.modes @ theta[self.variables], self.field
        if field is not None and field.is_whole:
            gaussian += field.remainder(self.points, self.modes, theta[self.variables][-1])
        elif field is not None and field.truncated_by_default and completion:
            gaussian += field.remainder(self.points, self.modes, completion, self.variables.start)
        return self.transform(gaussian)

    def project(self, dual: Array) -> Array:
        """Return the rows of a local dual vector summed as the rows of ``modes`` are used."""
        picked = dual[self.entries]
        return picked if self.is_field else picked.sum(keepdims=True)


class Parameters:
    """Writes draws into the user's coefficients.

    The variables follow the order of the mapping. A field that appears twice is the same field;
    a distribution that appears twice gives independent variables.

    Attributes:
        coefficients: The uncertain ``Function`` and ``Constant`` objects.
        slots: Their random inputs.
        dimension: The number of variables.
        completion: Unless it is zero, it picks what fields that were truncated by default lack.
    """

    def __init__(self, parameters: Mapping[Any, Any], mesh: Any, forms: Sequence[ufl.Form]) -> None:
        self._mesh = mesh
        self._fixed: list[tuple[Array, int, float]] = []
        with collectively(mesh_comm(mesh)):
            if not isinstance(parameters, Mapping) or not parameters:
                raise ValueError("parameters must map at least one Function or Constant to its law")
            inputs = [entry for item in parameters.items() for entry in self._inputs(*item)]
        inputs = [
            (coefficient, law, cells_of(where, coefficient, forms))
            if isinstance(where, Region)
            else (coefficient, law, where)
            for coefficient, law, where in inputs
        ]
        self.coefficients = list(parameters)
        self.slots: list[Slot] = []
        self.dimension = 0
        self.completion = 0.0
        fields: dict[RandomField, slice] = {}
        for coefficient, law, where in inputs:
            entries = (
                where if isinstance(coefficient, fem.Constant) else self._dofs(coefficient, where)
            )
            if not isinstance(law, RandomField):
                slot = Slot(coefficient, entries, self._claim(1), Marginal(law), np.ones((1, 1)))
            else:
                if law not in fields:
                    regions = [cells for _, other, cells in inputs if other is law]
                    self._expand(law, regions, len(entries))
                    fields[law] = self._claim(law.dimension)
                x = coefficient.function_space.tabulate_dof_coordinates()
                x = x[entries, : mesh.geometry.dim]
                with collectively(mesh_comm(mesh)):
                    modes = law.modes(x)
                slot = Slot(coefficient, entries, fields[law], law.transform, modes, law, x)
            self.slots.append(slot)

    def assign(self, theta: Array) -> None:
        """Set every coefficient to its value for one draw."""
        for values, component, number in self._fixed:
            values[component] = number
        for slot in self.slots:
            values_of(slot.coefficient)[slot.entries] = slot.values(theta, self.completion)

    def place(self, coefficient: Any) -> int:
        """Return a coefficient's place among the parameters."""
        return next(i for i, other in enumerate(self.coefficients) if other is coefficient)

    def without_remainders(self, theta: Array) -> Array:
        """Return draws of the leading terms alone, on which the coefficients depend smoothly."""
        smooth = theta.copy()
        for slot in self.slots:
            if slot.field is not None and slot.field.is_whole:
                smooth[..., slot.variables.stop - 1] = 0.0
        return smooth

    def untouched(self) -> Iterator[tuple[Array, Array]]:
        """Yield the values of each uncertain ``Function``, and the entries that no input sets."""
        for function in (c for c in self.coefficients if isinstance(c, fem.Function)):
            kept = np.ones(len(function.x.array), dtype=bool)
            for slot in (slot for slot in self.slots if slot.coefficient is function):
                kept[slot.entries] = False
            yield values_of(function), np.flatnonzero(kept)

    def definition(self) -> Iterator[Any]:
        """Yield what, besides the marginals, fixes the local values for a draw."""
        yield [(component, number) for _, component, number in self._fixed]
        for slot in self.slots:
            yield from (slot.entries, slot.modes[:: len(slot.modes) // 64 + 1])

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
        return summed(mesh_comm(self._mesh), sums) / summed(mesh_comm(self._mesh), counts)

    def _claim(self, count: int) -> slice:
        self.dimension += count
        return slice(self.dimension - count, self.dimension)

    def _inputs(self, coefficient: Any, law: Any) -> Iterator[tuple[Any, Any, Any]]:
        """Yield each law with its place: a component, all cells, or a region."""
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
                        f"{describe(coefficient)} needs a SciPy distribution, not "
                        f"{shown(component)}; a RandomField needs a Function"
                    )
        elif isinstance(coefficient, fem.Function):
            space = coefficient.function_space
            if coefficient.ufl_shape or len(space.component()) or space.mesh is not self._mesh:
                raise ValueError(
                    f"{describe(coefficient)} must be a whole, scalar Function on the mesh of u; "
                    "build a tensor from scalar ones with ufl.as_tensor"
                )
            if not space.element.interpolation_ident:
                raise ValueError(
                    f"the degrees of freedom of {describe(coefficient)} are not values at points: "
                    "put an uncertain Function on a Lagrange, DG or quadrature space"
                )
            parts = law if isinstance(law, list | tuple) else [law]
            if not parts:
                raise ValueError(f"{describe(coefficient)} has an empty list of Regions")
            everywhere = np.arange(cell_counts(self._mesh)[1])
            for part in parts:
                value, where = (
                    (part.value, part) if isinstance(part, Region) else (part, everywhere)
                )
                if not (isinstance(value, RandomField) or is_distribution(value)):
                    raise TypeError(
                        f"{describe(coefficient)} needs a RandomField, a SciPy distribution or "
                        f"Regions of them, not {shown(value)}"
                    )
                yield coefficient, value, where
        else:
            raise TypeError(
                f"a parameter must be a Function or a Constant, not {shown(coefficient)}"
            )

    def _dofs(self, function: fem.Function, cells: Array) -> Array:
        """Return the dofs of some cells, and take them from the regions listed before."""
        space = function.function_space
        marks = fem.create_vector(space)
        marks.array[:] = 0
        marks.array[space.dofmap.list[cells]] = 1
        marks.scatter_reverse(la.InsertMode.add)
        marks.scatter_forward()
        inside = marks.array > 0
        if not mesh_comm(self._mesh).allreduce(int(inside.sum())):
            raise ValueError(f"a Region of {describe(function)} has no cells")
        for i, slot in enumerate(self.slots):
            if slot.coefficient is function:
                kept = ~inside[slot.entries]
                if slot.is_field and not kept.all():
                    slot = replace(slot, modes=slot.modes[kept], points=slot.points[kept])
                self.slots[i] = replace(slot, entries=slot.entries[kept])
        return np.flatnonzero(inside)

    def _expand(self, field: RandomField, regions: list[Array], values: int) -> None:
        if field.expanded:
            return
        mesh, cells = self._mesh, np.unique(np.concatenate(regions))
        comm, owned = mesh_comm(mesh), cells[cells < cell_counts(mesh)[0]]
        lengths, bounds = field.kernel.lengths(mesh.geometry.dim), bounding_box(mesh, owned)
        extent = bounds[1] - bounds[0]
        if (
            field.is_whole
            and mesh.topology.dim == mesh.geometry.dim
            and summed(comm, cell_volumes(mesh, owned).sum()) > FILLS_BOX * extent.prod()
        ):
            rule = box_rule(bounds, lengths, field.nodes_needed(extent))
        else:
            rule = lumped_quadrature(mesh, owned, lengths, field.nodes_needed(extent))
        with collectively(comm):
            field.check_size(*rule, values)
        field.expand(*rule)
