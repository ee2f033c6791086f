"""Communicators, and collective error handling so that no rank is left waiting."""

import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from dolfinx_cvs._typing import Array, Comm
from dolfinx_cvs.inputs.arguments import check_number, shown
from dolfinx_cvs.runtime.interrupts import SolveAbandoned
from dolfinx_cvs.runtime.messages import broadcast

T = TypeVar("T")

# A rank that has waited so many seconds naps, for this share of its wait and at most this long.
# MPI's own waits spin, and take the processor from a rank that shares it and has work.
SPIN_SECONDS, NAP_SHARE, LONGEST_NAP = 2e-4, 0.02, 1e-2

MPI: Any
try:
    from mpi4py import MPI
except (ImportError, RuntimeError):  # mpi4py is installed, but an MPI library is not
    MPI = None


class SerialComm:
    """What this package needs of a communicator, for one process without MPI."""

    rank = 0
    size = 1

    def bcast(self, value: T, root: int = 0) -> T:
        """Return the value."""
        return value

    def allreduce(self, value: T, op: object = None) -> T:
        """Return the value."""
        return value

    def allgather(self, value: T) -> list[T]:
        """Return the value in a list."""
        return [value]


_duplicates: dict[tuple[int, ...], Comm] = {}


def check_comm(comm: Any) -> Comm:
    """Return an argument that must be a communicator."""
    if hasattr(comm, "tompi4py"):  # PETSc's
        comm = comm.tompi4py()
    if not (isinstance(comm, SerialComm) or (MPI and isinstance(comm, MPI.Comm) and comm)):
        raise TypeError(f"comm must be an MPI communicator, such as mesh.comm, not {shown(comm)}")
    return comm


def private_comm(comm: Comm) -> Comm:
    """Return a private communicator with the same ranks. Collective the first time.

    Python objects must not be sent over a mesh's own communicator: mpi4py would attach a lock to
    it, and deadlock if DOLFINx frees it while an exception is being raised.
    """
    if comm.size == 1:
        return comm if isinstance(comm, SerialComm) else MPI.COMM_SELF
    ranks = ranks_within(comm, MPI.COMM_WORLD)
    if ranks not in _duplicates:
        _duplicates[ranks] = comm.Dup()
    return _duplicates[ranks]


def world(comm: Comm | None = None) -> Comm:
    """Return the communicator for a run on ``comm``, which defaults to ``COMM_WORLD``."""
    if comm is None:
        comm = SerialComm() if MPI is None else MPI.COMM_WORLD
    comm = check_comm(comm)
    # A world of one stays itself, since that may be a launcher's fault.
    return comm if MPI and comm is MPI.COMM_WORLD and comm.size == 1 else private_comm(comm)


def split(comm: Comm, ranks_per_solve: int) -> Comm:
    """Return the communicator on which to build a mesh so that teams of ranks share each solve.

    Consecutive ranks form a team. The last team is smaller if the ranks do not divide evenly.

    Args:
        comm: All ranks of the run.
        ranks_per_solve: The size of a team.

    Returns:
        This rank's team.

    Examples:
        >>> from mpi4py import MPI
        >>> cvs.split(MPI.COMM_WORLD, ranks_per_solve=1).size
        1
    """
    comm = check_comm(comm)
    if check_number("ranks_per_solve", ranks_per_solve) not in range(1, comm.size + 1):
        raise ValueError(
            f"ranks_per_solve must be a whole number from 1 to the {comm.size} ranks at hand, "
            f"not {shown(ranks_per_solve)}"
        )
    return comm.Split(comm.rank // int(ranks_per_solve), comm.rank)


def ranks_within(inner: Comm, outer: Comm) -> tuple[int, ...]:
    """Return the rank in ``outer`` of each rank of ``inner``; ``MPI.UNDEFINED`` if it has none."""
    groups = inner.Get_group(), outer.Get_group()
    ranks = MPI.Group.Translate_ranks(groups[0], list(range(inner.size)), groups[1])
    for group in groups:
        group.Free()
    return tuple(ranks)


def check_team(comm: Comm, team: Comm) -> None:
    """Check that the ranks of a model's communicator all take part in the run."""
    if MPI.UNDEFINED in ranks_within(team, comm):
        raise ValueError("the model's mesh or comm has ranks that are not in comm")


def same_ranks(a: Comm, b: Comm) -> bool:
    """Tell whether two communicators hold the same ranks in the same order."""
    return MPI.Comm.Compare(a, b) in (MPI.IDENT, MPI.CONGRUENT)


def summed(comm: Comm, local: Any) -> Array:
    """Return the sum of an array over the ranks."""
    total = np.array(local, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, total)
    return total


def wait_until(is_ready: Callable[[], object]) -> None:
    """Ask time and again until the answer is true."""
    begin = time.monotonic()
    while not is_ready():
        if (waited := time.monotonic() - begin) > SPIN_SECONDS:
            time.sleep(min(NAP_SHARE * waited, LONGEST_NAP))


def meet(comm: Comm) -> None:
    """Wait for all ranks, without keeping a processor busy."""
    if comm.size > 1:
        wait_until(comm.Ibarrier().Test)


def portable(error: BaseException) -> BaseException:
    """Return an exception that survives being sent to another rank."""
    try:
        copy: BaseException = pickle.loads(pickle.dumps(error))
        return copy
    except Exception:  # pickling runs the exception's own code, which may raise anything
        return RuntimeError(f"{type(error).__name__}: {error}")


@contextmanager
def collectively(comm: Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any.

    The ranks meet at the end of the block, so the block must not fail on some of them only before
    a collective call of its own.
    """
    failure: BaseException | None = None
    try:
        yield
    except (Exception, SolveAbandoned) as error:
        failure = error
    except SystemExit as error:
        failure = RuntimeError(f"sys.exit({error.code!r}) was called")
    if comm.size > 1:
        ranks = np.array([comm.size if failure is None else comm.rank])
        wait_until(comm.Iallreduce(MPI.IN_PLACE, ranks, MPI.MIN).Test)
        if (first := int(ranks[0])) < comm.size:
            sent = comm.bcast(failure and portable(failure), root=first)
            if failure is None:
                sent.add_note(f"Raised on rank {first}.")
                failure = sent
            del sent
    if failure is not None:
        try:
            raise failure
        finally:
            # A cycle through the traceback would leave the user's solvers to the garbage collector,
            # which runs their collective destructors at different times on different ranks.
            del failure


def on_root(comm: Comm, function: Callable[[], T]) -> T:
    """Call a function on rank 0 and give every rank its result or its exception.

    Decisions are taken this way because ranks that round differently must still agree.
    """
    result: Any = None
    with collectively(comm):
        if comm.rank == 0:
            result = function()
    shared: T = broadcast(comm, result)
    return shared


def check_same(comm: Comm, **arguments: object) -> None:
    """Check that every rank passed the same arguments."""
    reference = broadcast(comm, arguments)
    with collectively(comm):
        for name, value in arguments.items():
            if repr(value) != repr(reference[name]):
                raise ValueError(
                    f"{name} is {reference[name]} on rank 0 but {value} on rank {comm.rank}"
                )
