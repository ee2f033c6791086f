"""Outputs that are the largest or the smallest value of something."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import basix
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.binding.regions import Entities, entities_of
from dolfinx_cvs.fem.meshes import mesh_comm
from dolfinx_cvs.fem.outputs import expressions
from dolfinx_cvs.fem.outputs.reading import Functional, Output, Pointwise, Reading
from dolfinx_cvs.fem.unknowns import Unknowns
from dolfinx_cvs.inputs.arguments import check_whole


@dataclass(frozen=True)
class _Extreme(Output):
    expression: Any
    cells: Any = None
    tag: Any = None
    _: KW_ONLY
    degree: int | None = None
    over_steps: bool = True

    _pick: ClassVar[np.ufunc]

    def bind(self, unknowns: Unknowns) -> Reading:
        """Choose the points among which to search."""
        inner: Reading
        if isinstance(self.expression, ufl.Form | Output):
            if self.cells is not None or self.degree is not None:
                raise ValueError("cells and degree are for a Function or a UFL expression")
            if isinstance(self.expression, Output):
                inner = self.expression.bind(unknowns)
            elif self.expression.arguments():
                raise ValueError("an output cannot hold a trial or test function")
            else:
                inner = Functional(self.expression, unknowns)
        else:
            inner = _InCells(self, unknowns)
        return _ExtremeOf(inner, self._pick, self.over_steps)


class Maximum(_Extreme):
    """The largest value of a scalar over the mesh and, in a model with steps, over all of them.

    With ``every_step=True`` the model gives the largest value in each step instead.

    Args:
        expression: A ``Function`` or a UFL expression, such as a von Mises stress. For a peak in
            time alone, a UFL functional or a :class:`PointValue`.
        cells: Where to search, as for a :class:`Region`; by default everywhere.
        tag: Which values of the tags, if ``cells`` are tags.
        degree: The values are taken at each cell's nodes of this degree, and with 0 at its
            midpoint. By default it is the highest degree of the expression's Functions.
        over_steps: With ``False``, the last step alone is searched.

    Examples:
        With the bar of :class:`~dolfinx_cvs.LinearModel`:

        >>> peak = cvs.LinearModel(a, L, output=cvs.Maximum(k * uh.dx(0)), **given)
        >>> peak(np.zeros((1, 1))).round(3)
        array([1.875])
    """

    _pick = np.maximum


class Minimum(_Extreme):
    """The smallest value of a scalar.

    Args:
        expression: As for :class:`Maximum`.
        cells: As for :class:`Maximum`.
        tag: As for :class:`Maximum`.
        degree: As for :class:`Maximum`.
        over_steps: As for :class:`Maximum`.

    Examples:
        With the bar of :class:`~dolfinx_cvs.LinearModel`:

        >>> least = cvs.LinearModel(a, L, output=cvs.Minimum(k * uh.dx(0)), **given)
        >>> least(np.zeros((1, 1))).round(3)
        array([0.125])
    """

    _pick = np.minimum


class _ExtremeOf(Reading):
    def __init__(self, inner: Reading, pick: np.ufunc, over_steps: bool) -> None:
        self._inner, self._pick, self.sources = inner, pick, inner.sources
        self.searched, self.pick = inner, pick
        self.over_steps = pick if over_steps else None

    def evaluate(self) -> Array:
        return np.asarray(self._pick.reduce(self._inner.evaluate(), keepdims=True))

    def definition(self) -> list[Any]:
        return [self._pick.__name__, self.over_steps is None, *self._inner.definition()]


class _InCells(Pointwise):
    """The smallest and the largest value on each rank that has any of the cells."""

    def __init__(self, extreme: _Extreme, unknowns: Unknowns) -> None:
        expression, name = extreme.expression, type(extreme).__name__
        mesh, self._compile = (
            expressions.mesh_for(expression, unknowns),
            unknowns.compiler.expression,
        )
        if expression.ufl_shape:
            raise ValueError(f"a {name} needs a scalar: take a component, or a norm")
        region = Entities.all_cells(mesh)
        if extreme.cells is not None or extreme.tag is not None:
            region = entities_of(mesh, extreme.cells, extreme.tag, f"a {name}")
        self._mesh, self._comm, self._cells = mesh, mesh_comm(mesh), region.owned
        if not (region.are_cells and self._comm.allreduce(len(self._cells))):
            raise ValueError(f"a {name} needs at least one cell, and cannot search facets")
        self.sources, self._degree, self._compiled = [expression], extreme.degree, None
        self.vector = ufl.as_vector([expression])
        if extreme.degree is None and _is_nodal(expression):
            self._dofs = np.unique(expression.function_space.dofmap.list[self._cells])
        else:
            self._compiled = self._compile(expression, self._points(expression), mesh)

    def evaluate(self) -> Array:
        if self._compiled is None:
            values = self.sources[0].x.array[self._dofs]
        else:
            values = self._compiled.eval(self._mesh, self._cells)
        ends = [values.min(), values.max()] if values.size else []
        # Gathered, since MPI's own maximum may drop a NaN.
        return np.concatenate(self._comm.allgather(ends) if self._comm.size > 1 else [ends])

    def sampler(self, vector: Any) -> Callable[[], Array]:
        compiled = self._compile(vector, self._points(self.sources[0]), self._mesh)
        width = vector.ufl_shape[0]
        return lambda: compiled.eval(self._mesh, self._cells).reshape(-1, width)

    def definition(self) -> list[Any]:
        return [self._cells, self._degree]

    def _points(self, expression: Any) -> Array:
        if (element := expressions.quadrature_element_in(expression)) is not None:
            return np.asarray(element.custom_quadrature()[0])
        degree = expressions.highest_degree(expression)
        if self._degree is not None:
            degree = check_whole("degree", self._degree, 0)
        lattice = basix.LatticeType.gll, True, basix.LatticeSimplexMethod.warp
        return np.asarray(basix.create_lattice(self._mesh.basix_cell(), degree, *lattice))


def _is_nodal(expression: Any) -> bool:
    return (
        isinstance(expression, fem.Function)
        and expression.function_space.element.interpolation_ident
    )
