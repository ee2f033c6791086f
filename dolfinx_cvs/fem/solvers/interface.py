"""What a finite element model needs of a solver."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import ufl

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.binding.binding import Binding
from dolfinx_cvs.fem.coefficients import Snapshot, is_among
from dolfinx_cvs.fem.forms import inputs_of
from dolfinx_cvs.fem.solvers.constraints import Constraints
from dolfinx_cvs.fem.solvers.stepping import Stepping
from dolfinx_cvs.fem.solvers.system import LinearSystem
from dolfinx_cvs.fem.unknowns import Unknowns
from dolfinx_cvs.models.errors import NotDifferentiableError
from dolfinx_cvs.models.model import Event, Review


@dataclass(frozen=True)
class Context:
    """What a solver may use of the rest of its model, to tune and to check itself.

    Attributes:
        binding: Writes draws into the coefficients.
        outputs: Returns the outputs for the present solution.
        fixed_values: Returns all of the user's numbers that a sample reads and does not write.
    """

    binding: Binding
    outputs: Callable[[], Array]
    fixed_values: Callable[[], Snapshot]


class Solver(ABC):
    """Solves for the present values of the coefficients. Every method is collective.

    A sample is :meth:`reset`, the binding's ``assign``, and then :meth:`solve`.

    Attributes:
        unknowns: The solution.
        constraints: The Dirichlet conditions.
        stepping: The steps of a sample, and its history.
        forms: The UFL forms of the equations.
        iterates: Whether it calls the user's ``update`` for each iterate, and not before each step.
        geometry: The coordinates of the mesh.
        all_forms: Those, and the preconditioner's if there is one.
        events: In how many samples so far each noteworthy thing has happened.
        remarks: What the solver has found out that a result should say.
    """

    iterates = False

    def __init__(
        self,
        unknowns: Unknowns,
        constraints: Constraints,
        stepping: Stepping,
        forms: list[ufl.Form],
        preconditioner: ufl.Form | None = None,
    ) -> None:
        self.unknowns, self.constraints, self.stepping = unknowns, constraints, stepping
        self.forms, self.geometry = forms, unknowns.mesh.geometry.x
        if preconditioner is not None and preconditioner.empty():
            raise ValueError("P must be a bilinear form, and is empty")
        self.all_forms = forms if preconditioner is None else [*forms, preconditioner]
        self.remarks, self.events = Review(), Counter[Event]()
        self.forget()

    @property
    def moves_mesh(self) -> bool:
        """Whether the user's ``update`` has been seen to move the mesh."""
        return is_among(self.geometry, self.stepping.update.seen_written())

    def results(self) -> list[Any]:
        """Return the Functions that a sample sets."""
        solution = *self.unknowns.functions, *self.unknowns.parts
        return [*solution, *self.stepping.history, *self.constraints.computed]

    def watch(self, sources: list[Any], listed: list[Any], check: bool) -> None:
        """Name all that the user's ``update`` might write to.

        Args:
            sources: The model's forms and expressions.
            listed: What the user has listed besides.
            check: Whether samples may be repeated to find out what can be undone.
        """
        stepping = self.stepping
        if listed and not stepping.update:
            raise ValueError("reset is for what an update function changes, and there is none")
        ours = [*stepping.history, stepping.load, *self.constraints.computed]
        inputs = inputs_of([*sources, *self.all_forms])
        inputs += [item for item in listed if not is_among(item, inputs)]
        candidates = [c for c in inputs if not (self.unknowns.includes(c) or is_among(c, ours))]
        candidates += [*self.constraints.value_holders_besides([*candidates, *ours]), self.geometry]
        # An iteration has its own first guess. Any other solver leaves the last sample's solution.
        stepping.update.watch(candidates, [] if self.iterates else self.unknowns.parts, check)

    def enter_first_step(self, binding: Binding, theta: Array) -> None:
        """Give the coefficients the values that a draw's first step is assembled with."""

        def enter() -> None:
            self.reset()
            binding.assign(theta)
            self.stepping.enter_first_step()

        self.stepping.update.confirmed(enter)

    def forget(self) -> None:  # noqa: B027
        """Take the state of a solver that has never been prepared, without freeing anything."""

    def fresh(self) -> Self:
        """Return a solver of the same problem that has PETSc objects of its own."""
        twin = copy.copy(self)
        twin.forget()
        twin.events = Counter()
        return twin

    def prepare(self, context: Context) -> None:  # noqa: B027
        """Get ready for a run, in which the coefficients that are held fixed do not change."""

    def ensure_ready(self, context: Context) -> None:  # noqa: B027
        """Get ready for one call, at the least cost."""

    def reset(self) -> None:
        """Put back the values that a sample starts from."""
        self.stepping.starting_values.restore()
        self.stepping.update.undo()

    @abstractmethod
    def solve(self, context: Context, theta: Array | None) -> Iterator[bool]:
        """Solve each step in turn, and yield whether it is the last.

        Args:
            context: The rest of the model.
            theta: The draw, if the solution need only be as precise as the outputs require.
        """

    def close(self) -> None:  # noqa: B027
        """Free the PETSc objects."""

    def definition(self) -> list[Any]:
        """Return what, besides the forms and the steps, decides the solution on this rank."""
        return [self.constraints.fixed]

    def residual(self) -> ufl.Form:
        """Return the form that vanishes at the solution of the last step."""
        raise NotDifferentiableError("this model's solver has no residual to differentiate")

    def linearised(self) -> LinearSystem:
        """Return the system of the linearisation at the present solution."""
        raise NotDifferentiableError("this model's solver has no linearisation")
