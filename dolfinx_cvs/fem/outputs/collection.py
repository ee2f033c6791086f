"""All outputs of a model, in the order of its response."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.outputs.nodes import Nodes
from dolfinx_cvs.fem.outputs.probes import is_probed
from dolfinx_cvs.fem.outputs.reading import Functional, Output, Reading
from dolfinx_cvs.fem.outputs.values import FieldValue
from dolfinx_cvs.fem.unknowns import Unknowns
from dolfinx_cvs.inputs.arguments import check_choice, shown
from dolfinx_cvs.models.model import NodesByName
from dolfinx_cvs.models.responses import NamedShapes, checked_names


class Outputs:
    """Readings, by name. The one name ``None`` stands for a response without names.

    Args:
        readings: For each name, one reading or a list of them.
        steps: After how many steps all are read, if they are read after every one.
    """

    def __init__(
        self, readings: Mapping[Any, Reading | list[Reading]], steps: int | None = None
    ) -> None:
        self._own, self._readings, self._steps = readings, dict(readings), steps
        self._history_read: dict[Any, str] = {}
        self._advanced: Callable[[], AbstractContextManager[None]] = nullcontext

    @classmethod
    def bind(cls, output: Any, unknowns: Unknowns, steps: int | None) -> Outputs:
        """Return the outputs that a user has described. Collective."""

        def bound(entry: Any) -> Reading | list[Reading]:
            if not isinstance(entry, list | tuple):
                return _reading(entry, unknowns)
            if not entry:
                raise ValueError("output is an empty list")
            return [_reading(part, unknowns) for part in entry]

        if isinstance(output, Mapping):
            return cls({name: bound(output[name]) for name in checked_names(output)}, steps)
        return cls({None: bound(output)}, steps)

    def only(self, name: str) -> Outputs:
        """Return one named output as a response of its own."""
        one = Outputs({None: self._own[name]}, self._steps)
        one.read_history(self._history_read.get(name), self._advanced)
        return one

    def read_history(
        self, choice: Any, advanced: Callable[[], AbstractContextManager[None]]
    ) -> None:
        """Say which history the outputs read.

        Args:
            choice: ``"old"``, ``"new"``, a dict of those by name, or ``None`` if it is not stated.
            advanced: Gives the history its new values for a while.
        """
        if choice is None:
            return
        by_name = choice if isinstance(choice, Mapping) else dict.fromkeys(self._own, choice)
        for name, which in by_name.items():
            if name not in self._own:
                raise ValueError(f"read_history names {shown(name)}, which is no output's name")
            check_choice("read_history", which, ("old", "new"))
        self._history_read, self._advanced = dict(by_name), advanced

    @property
    def new_history_readers(self) -> list[Any]:
        """The names of the outputs that read the history of after the step."""
        return [name for name, which in self._history_read.items() if which == "new"]

    def sources_that_read(self, *choices: str | None) -> list[Any]:
        """Return the sources of the outputs with some choices of history; ``None`` is no choice."""
        chosen = (own for name, own in self._own.items() if self._history_read.get(name) in choices)
        return [source for entry in chosen for r in _listed(entry) for source in r.sources]

    @property
    def readings(self) -> list[Reading]:
        """All readings, in order."""
        return [reading for entry in self._readings.values() for reading in _listed(entry)]

    @property
    def size(self) -> int:
        """How many numbers they give in one step."""
        return sum(reading.size for reading in self.readings)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the response."""
        shapes = self._shapes()
        return shapes.get(None, (self.size * (self._steps or 1),))

    @property
    def sources(self) -> list[Any]:
        """The forms, expressions and Functions that they read."""
        return [source for reading in self.readings for source in reading.sources]

    @property
    def needs_all_steps(self) -> bool:
        """Whether any of them depends on more than the last step."""
        return self._steps is not None or any(reading.over_steps for reading in self.readings)

    @property
    def every_step(self) -> bool:
        """Whether all are read after every step."""
        return self._steps is not None

    def step_order(self) -> Array:
        """Return where each number of the response stands if whole steps follow one another."""
        places = np.arange(self.size * (self._steps or 1)).reshape(-1, self.size)
        sizes = [sum(r.size for r in _listed(entry)) for entry in self._readings.values()]
        return np.concatenate([part.ravel() for part in np.split(places, np.cumsum(sizes), axis=1)])

    def named_shapes(self) -> NamedShapes:
        """Return the shape of each named output."""
        return {name: shape for name, shape in self._shapes().items() if name is not None}

    def field_nodes(self) -> NodesByName:
        """Return the nodes of each output that is one field."""
        single = {n: r for n, r in self._readings.items() if isinstance(r, Reading)}
        return {n: r.nodes for n, r in single.items() if r.nodes and (self._steps or 1) == 1}

    def report_at(self, nodes: NodesByName) -> None:
        """Report fields at another model's nodes, unless the user has chosen theirs."""
        for name, reading in self._readings.items():
            if isinstance(reading, Reading) and isinstance(theirs := nodes.get(name), Nodes):
                self._readings[name] = reading.at_nodes(theirs)

    def report_at_own_nodes(self) -> None:
        """Undo :meth:`report_at`."""
        self._readings = dict(self._own)

    def evaluate(self) -> Array:
        """Return the numbers for the present solution and parameters. Collective."""
        return np.concatenate([read() for read in self._readers()])

    def response(self) -> Array:
        """Return those numbers in the shape of a response without steps. Collective."""
        single = self._readings.get(None)
        if isinstance(single, Reading):
            return single.evaluate().reshape(single.shape)
        return self.evaluate()

    def collect(self, steps: Iterable[bool]) -> Array:
        """Return the response while a solver runs; it tells of each step whether it is the last."""
        readings, readers = self.readings, self._readers()
        found: list[list[Array]] = [[] for _ in readings]
        for is_last in steps:
            for reading, read, values in zip(readings, readers, found):
                if self._steps is None and values and reading.over_steps:
                    values[0] = reading.over_steps(values[0], read())
                elif is_last or self._steps is not None or reading.over_steps:
                    values.append(read())
        # Within each name, one step comes after another.
        tables = iter(found)
        names = (
            np.hstack([next(tables) for _ in _listed(entry)]) for entry in self._readings.values()
        )
        return np.concatenate([table.ravel() for table in names]).reshape(self.shape)

    def by_kind(
        self, unknowns: Unknowns
    ) -> tuple[dict[int, ufl.Form], sparse.csr_array, list[int]]:
        """Return what derivatives and reduction need, by the place of each number.

        Returns:
            The functionals; the local rows of what is linear in the solution, with zero rows for
            the rest; and the places of what is neither.
        """
        forms, blocks, others, place = {}, [], list[int](), 0
        for reading in self.readings:
            if (rows := reading.rows()) is None:
                rows = sparse.csr_array((reading.size, len(unknowns.values)))
                if reading.form is not None:
                    forms[place] = reading.form
                else:
                    others += range(place, place + reading.size)
            blocks.append(rows)
            place += reading.size
        return forms, sparse.vstack(blocks, format="csr"), others

    def _readers(self) -> list[Callable[[], Array]]:
        """Return the function that gives the numbers of each reading."""

        def after_step(reading: Reading) -> Array:
            with self._advanced():
                return reading.evaluate()

        late = self.new_history_readers
        return [
            partial(after_step, reading) if name in late else reading.evaluate
            for name, entry in self._readings.items()
            for reading in _listed(entry)
        ]

    def _shapes(self) -> dict[Any, tuple[int, ...]]:
        return {
            name: entry.shape
            if isinstance(entry, Reading) and self._steps is None
            else (sum(reading.size for reading in _listed(entry)) * (self._steps or 1),)
            for name, entry in self._readings.items()
        }


def _listed(entry: Reading | list[Reading]) -> list[Reading]:
    return entry if isinstance(entry, list) else [entry]


def _reading(entry: Any, unknowns: Unknowns) -> Reading:
    if isinstance(entry, Output):
        return entry.bind(unknowns)
    if is_probed(entry):
        return FieldValue(entry).bind(unknowns)
    is_form = isinstance(entry, ufl.Form) and not entry.empty()
    if is_form and not entry.arguments():
        return Functional(entry, unknowns)
    found = "a compiled form" if isinstance(entry, fem.Form) else shown(entry)
    raise TypeError(
        "an output must be an uncompiled UFL functional such as u * dx, a PointValue, "
        "a FieldValue, a Maximum, a Minimum or the solution itself, not "
        + ("a form with a trial or test function" if is_form else found)
    )
