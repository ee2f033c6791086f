"""Type aliases shared by all layers."""

from typing import Any, TypeAlias

import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]

Group: TypeAlias = tuple[int, ...]
"""The indices of models that are evaluated on the same draws."""

Comm: TypeAlias = Any
"""An mpi4py communicator, or its serial stand-in where there is no MPI library."""
