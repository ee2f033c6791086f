"""The solution of a problem as one vector, also where the user has several blocks.

Blocks on one mesh become the parts of a mixed element, so that reduction sees one space. Blocks on
several meshes, or of real numbers, are stacked instead: their forms keep the user's Functions, and
each argument says by its ``part`` which block it belongs to.
"""

from collections.abc import Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem import forms
from dolfinx_cvs.fem.assembly import LocalForm
from dolfinx_cvs.fem.compat import is_part_of
from dolfinx_cvs.fem.components import is_view
from dolfinx_cvs.fem.jit import Compiler
from dolfinx_cvs.fem.meshes import owned_size
from dolfinx_cvs.fem.numbering import Numbering
from dolfinx_cvs.fem.pattern import Pattern
from dolfinx_cvs.inputs.arguments import shown


class Unknowns:
    """The solution, and the way between it and the user's Functions.

    Args:
        u: The user's Function, or a list of them.
        compiler: Compiles the model's forms.
        changing: Other Functions that a sample changes. Forms are rewritten in terms of them too,
            since UFL takes a view such as ``old.sub(0)`` for an unrelated, and so a fixed, one.

    Attributes:
        parts: The user's Functions: one, or one for each block.
        functions: Those that the forms are written in: the parts, or one that holds them all.
        numbering: The layout of the solution.
        values: The solution as a local vector. Call :meth:`to_parts` after writing to it.
        places: For each part, where its local values stand in that vector.
        mesh: The mesh; of several, the first of the highest dimension.
        comm: Its ranks.
    """

    def __init__(
        self, u: Any, compiler: Compiler | None = None, changing: Sequence[fem.Function] = ()
    ) -> None:
        self.is_blocked = isinstance(u, list | tuple)
        self.parts: list[fem.Function] = list(u) if self.is_blocked else [u]
        if not self.parts or not all(isinstance(part, fem.Function) for part in self.parts):
            raise TypeError(
                "u must be the Function that holds the solution, or a list with one for each "
                f"block, not {shown(u)}"
            )
        if default_scalar_type != np.float64 or any(p.dtype != np.float64 for p in self.parts):
            raise TypeError(
                "forms are solved in real, double precision only; for any other, give ScriptModel "
                "a function that solves them"
            )
        if len(self.parts) > 1 and any(map(is_view, self.parts)):
            raise ValueError("each block of u must be a whole Function, and not a part of another")
        self.compiler, self._changing = compiler or Compiler(), changing
        spaces = [part.function_space for part in self.parts]
        self._is_joined = len(spaces) > 1 and _fit_one_element(spaces)
        self.functions = self.parts
        if self._is_joined:
            element = basix.ufl.mixed_element([space.ufl_element() for space in spaces])
            self.functions = [fem.Function(fem.functionspace(spaces[0].mesh, element))]
        self.numbering = numbering = Numbering([f.function_space for f in self.functions])
        self.mesh, self.comm, self.places = numbering.mesh, numbering.comm, numbering.places
        if self._is_joined:
            self.places = [self._places_of(i) for i in range(len(spaces))]
        self.values: Array = (
            np.zeros(numbering.local) if numbering.is_stacked else self.function.x.array
        )
        self.from_parts()

    @property
    def function(self) -> fem.Function:
        """The whole solution, unless its blocks are stacked."""
        (whole,) = self.functions
        return whole

    @property
    def space(self) -> fem.FunctionSpace:
        """Its function space."""
        return self.function.function_space

    @property
    def is_on_one_mesh(self) -> bool:
        """Whether the solution is one Function, and the forms hold nothing of another mesh."""
        return not (self.numbering.is_stacked or self.compiler.entity_maps)

    def knows_mesh(self, mesh: Any) -> bool:
        """Tell whether a mesh is that of a block, or one that the entity maps lead to."""
        known = any(part.function_space.mesh is mesh for part in self.parts)
        return known or self.compiler.maps(mesh)

    def set(self, values: Array | float) -> None:
        """Give the solution, and the user's Functions, new local values."""
        self.values[:] = values
        self.to_parts()

    def to_parts(self) -> None:
        """Copy the solution into the user's Functions."""
        if len(self.parts) > 1:
            for part, places in zip(self.parts, self.places):
                np.take(self.values, places, out=part.x.array)

    def from_parts(self) -> None:
        """Copy the user's Functions into the solution."""
        if len(self.parts) > 1:
            for part, places in zip(self.parts, self.places):
                self.values[places] = part.x.array

    def places_of(self, function: Any) -> Array | None:
        """Return the ``places`` of a part or of a view of one, and ``None`` for anything else."""
        found = (p for part, p in zip(self.parts, self.places) if is_part_of(function, part))
        return next(found, None)

    def includes(self, coefficient: Any) -> bool:
        """Tell whether a coefficient is the solution, a part of it or a view of one."""
        return coefficient is self.functions[0] or self.places_of(coefficient) is not None

    def from_blocked(self, owned: Array) -> Array:
        """Return the local vector whose parts' owned values follow one another, as in PETSc."""
        local = np.empty(len(self.values))
        ends = np.cumsum([owned_size(part.function_space) for part in self.parts])
        for part, places, values in zip(self.parts, self.places, np.split(owned, ends[:-1])):
            vector = fem.create_vector(part.function_space)
            vector.array[: len(values)] = values
            vector.scatter_forward()
            local[places] = vector.array
        return local

    def local_form(
        self, form: ufl.Form, pattern: Pattern | None = None, as_given: bool = False
    ) -> LocalForm:
        """Compile a form whose rows are the unknowns; ``as_given`` if it is the user's own."""
        compiler = self.compiler if as_given else self.compiler.for_own_forms()
        return LocalForm(form, self.numbering, compiler, pattern)

    def derivative(self, form: ufl.Form, number: int) -> ufl.Form:
        """Return a form's derivative in the solution, along a test (0) or trial (1) function."""
        if not self.numbering.is_stacked:
            return forms.derivative(form, self.function)
        return forms.total(
            forms.derivative(form, part, ufl.Argument(part.function_space, number, i))
            for i, part in enumerate(self.parts)
        )

    def rewritten(self, form: ufl.Form) -> ufl.Form:
        """Return a form in terms of whole Functions, in place of blocks and views."""
        for whole in (*self.parts, *self._changing):
            form = forms.in_terms_of(form, whole)
        if not self._is_joined or form.empty():
            return form
        pieces = dict(zip(self.parts, ufl.split(self.function)))
        return ufl.replace(forms.with_fixed_quadrature(form), pieces)

    def joined(self, name: str, given: Any, rank: int) -> ufl.Form:
        """Check a linear or bilinear form, or its blocks, and return it as one form."""
        if isinstance(given, ufl.Form) and any(v.part() is not None for v in given.arguments()):
            given = ufl.extract_blocks(given)
        if not self.is_blocked:
            if isinstance(given, list | tuple):
                raise TypeError(f"{name} has blocks, so u must be a list with a Function for each")
            return self.rewritten(self._block(name, given, (0,) * rank))
        count = len(self.parts)
        blocks: dict[tuple[int, ...], Any] = {(): given}
        for _ in range(rank):
            if not all(
                isinstance(row, list | tuple) and len(row) == count for row in blocks.values()
            ):
                shape = f"{count} lists of {count} forms" if rank == 2 else f"{count} forms"
                raise ValueError(f"u has {count} blocks, so {name} must be a list of {shape}")
            blocks = {(*at, i): entry for at, row in blocks.items() for i, entry in enumerate(row)}
        return forms.total(
            self.rewritten(self._block(name + "".join(f"[{i}]" for i in at), form, at))
            for at, form in blocks.items()
            if form is not None
        )

    def _block(self, name: str, form: Any, at: tuple[int, ...]) -> ufl.Form:
        if isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, ufl.Form) and form.empty()):
            return ufl.Form([])
        if not isinstance(form, ufl.Form):
            raise TypeError(f"{name} must be a UFL form, not {shown(form)}")
        arguments = form.arguments()
        if len(arguments) != len(at):
            raise ValueError(f"{name} must be a {'bi' * (len(at) - 1)}linear form")
        if any(
            v.ufl_function_space() != self.parts[i].function_space for v, i in zip(arguments, at)
        ):
            which = " of its row and its column" if self.is_blocked else ""
            raise ValueError(
                f"the trial and test functions of {name} must be on the space of u{which}"
            )
        if len(self.parts) == 1:
            return form
        pieces = {v: self._argument(v.number(), i) for v, i in zip(arguments, at)}
        return ufl.replace(forms.with_fixed_quadrature(form), pieces)

    def _argument(self, number: int, block: int) -> Any:
        if self._is_joined:
            return ufl.split(ufl.Argument(self.space, number))[block]
        return ufl.Argument(self.parts[block].function_space, number, block)

    def _places_of(self, i: int) -> Array:
        dofmap = self.parts[i].function_space.dofmap
        own = dofmap.bs * dofmap.list[:, :, None] + np.arange(dofmap.bs)
        places = np.empty(len(self.parts[i].x.array), dtype=np.intp)
        places[own.ravel()] = self.space.sub(i).dofmap.list.ravel()
        return places


def _fit_one_element(spaces: Sequence[fem.FunctionSpace]) -> bool:
    return all(
        space.mesh is spaces[0].mesh and space.ufl_element().family_name != "real"
        for space in spaces
    )
