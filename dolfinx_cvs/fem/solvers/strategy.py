"""The ways in which a linear system can be solved."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Strategy:
    """A way to solve.

    Attributes:
        name: What reports call it.
        options: PETSc's options.
        rtol: The tolerance of an iterative solver, unless the options give one; ``None`` for
            PETSc's own.
        nominal: Precondition with the nominal matrix, whose factors are then never recomputed.
        scaled: Scale each system to the nominal diagonal first.
        acceptable: The largest relative residual of a solution; ``None`` to let PETSc judge.
        is_users: Whether the options are the user's.
        keeps_units: Give PETSc the system as it was assembled. Otherwise its largest entry is about
            one, since PETSc judges pivots by their absolute size.
        heir_of: A direct strategy that holds the nominal factors, which this one takes over.
        unused: The options that the first solve did not read.
    """

    name: str
    options: Mapping[str, Any]
    rtol: float | None = 1e-12
    nominal: bool = False
    scaled: bool = False
    acceptable: float | None = 1e-5
    is_users: bool = False
    keeps_units: bool = False
    heir_of: Strategy | None = field(default=None, repr=False)
    ksp: Any = field(default=None, repr=False)
    unused: list[str] = field(default_factory=list)
