"""The solution of a problem as one Function, also where the user has several blocks.

Blocks become the parts of a mixed element. Solvers, derivatives and reduction then see one space,
and the user's own Functions are kept up to date.
"""

from collections.abc import Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.forms import in_terms_of, is_part_of, total, with_fixed_quadrature
from dolfinx_cvs.fem.meshes import mesh_comm, owned_size
from dolfinx_cvs.inputs.arguments import shown


class Unknowns:
    """The solution, and the way between it and the user's Functions.

    Attributes:
        parts: The user's Functions: one, or one for each block.
        function: The whole solution; the user's own Function if there is only one.
        space: Its function space.
        comm: The ranks of its mesh.
        places: For each part, where its local values stand in those of the whole.
    """

    def __init__(self, u: Any) -> None:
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
        spaces = [part.function_space for part in self.parts]
        self.function, self.places = self.parts[0], [np.arange(len(self.parts[0].x.array))]
        if len(spaces) > 1:
            self.function = fem.Function(_mixed_space(spaces))
            self.places = [self._places_of(i) for i in range(len(spaces))]
            self.from_parts()
        self.space = self.function.function_space
        self.comm = mesh_comm(self.space.mesh)

    def to_parts(self) -> None:
        """Copy the solution into the user's Functions."""
        if len(self.parts) > 1:
            for part, places in zip(self.parts, self.places):
                np.take(self.function.x.array, places, out=part.x.array)

    def from_parts(self) -> None:
        """Copy the user's Functions into the solution."""
        if len(self.parts) > 1:
            for part, places in zip(self.parts, self.places):
                self.function.x.array[places] = part.x.array

    def places_of(self, function: Any) -> Array | None:
        """Return the ``places`` of a part or of a view of one, and ``None`` for anything else."""
        found = (p for part, p in zip(self.parts, self.places) if is_part_of(function, part))
        return next(found, None)

    def includes(self, coefficient: Any) -> bool:
        """Tell whether a coefficient is the solution, a part of it or a view of one."""
        return coefficient is self.function or self.places_of(coefficient) is not None

    def from_blocked(self, owned: Array) -> Array:
        """Return the local vector whose parts' owned values follow one another, as in PETSc."""
        local = np.empty(len(self.function.x.array))
        ends = np.cumsum([owned_size(part.function_space) for part in self.parts])
        for part, places, values in zip(self.parts, self.places, np.split(owned, ends[:-1])):
            vector = fem.create_vector(part.function_space)
            vector.array[: len(values)] = values
            vector.scatter_forward()
            local[places] = vector.array
        return local

    def rewritten(self, form: ufl.Form) -> ufl.Form:
        """Return a form in terms of the whole solution, in place of its parts and their views."""
        for part in self.parts:
            form = in_terms_of(form, part)
        if len(self.parts) == 1 or form.empty():
            return form
        pieces = dict(zip(self.parts, ufl.split(self.function)))
        return ufl.replace(with_fixed_quadrature(form), pieces)

    def joined(self, name: str, given: Any, rank: int) -> ufl.Form:
        """Check a linear or bilinear form, or its blocks, and return it on the whole space."""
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
        return total(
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
        wholes = ufl.TestFunction(self.space), ufl.TrialFunction(self.space)
        pieces = {v: ufl.split(whole)[i] for v, whole, i in zip(arguments, wholes, at)}
        return ufl.replace(with_fixed_quadrature(form), pieces)

    def _places_of(self, i: int) -> Array:
        dofmap = self.parts[i].function_space.dofmap
        own = dofmap.bs * dofmap.list[:, :, None] + np.arange(dofmap.bs)
        places = np.empty(len(self.parts[i].x.array), dtype=np.intp)
        places[own.ravel()] = self.function.function_space.sub(i).dofmap.list.ravel()
        return places


def _mixed_space(spaces: Sequence[fem.FunctionSpace]) -> fem.FunctionSpace:
    elements = [space.ufl_element() for space in spaces]
    remedy = "give ScriptModel a function that solves the problem"
    if any(space.mesh is not spaces[0].mesh or len(space.component()) for space in spaces):
        raise ValueError(f"the blocks must be whole spaces on one mesh; otherwise {remedy}")
    if any(element.family_name == "real" for element in elements):
        raise ValueError(f"a block of real numbers is not supported: pass nullspace=, or {remedy}")
    return fem.functionspace(spaces[0].mesh, basix.ufl.mixed_element(elements))
