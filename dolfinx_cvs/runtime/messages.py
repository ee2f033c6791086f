"""Sending Python objects of any size, for whatever grows with the outputs or the draws.

MPI counts a message's bytes in 32 bits, so mpi4py's own ``bcast`` and ``allreduce`` fail from 2 GiB
on, which the power sums of a large field reach. Here a pickle travels in pieces. The communicator
must be a private one.
"""

import pickle
from collections.abc import Iterator
from typing import Any, TypeVar

from dolfinx_cvs._typing import Comm

T = TypeVar("T")

LARGEST_MESSAGE = 2**30  # bytes; half of MPI's limit


def send(comm: Comm, value: Any, receiver: int) -> None:
    """Send a value to a rank that calls :func:`receive`."""
    data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    comm.send(len(data), receiver)
    for piece in _pieces(data):
        comm.Send(piece, receiver)


def receive(comm: Comm, sender: int) -> Any:
    """Return the value that a rank sends."""
    data = bytearray(comm.recv(source=sender))
    for piece in _pieces(data):
        comm.Recv(piece, sender)
    return pickle.loads(data)


def broadcast(comm: Comm, value: T) -> T:
    """Return rank 0's value on every rank. Collective."""
    if comm.size == 1:
        return value
    data = bytearray(pickle.dumps(value, pickle.HIGHEST_PROTOCOL) if comm.rank == 0 else 0)
    length = comm.bcast(len(data))
    data = data or bytearray(length)
    for piece in _pieces(data):
        comm.Bcast(piece)
    # Rank 0 takes a copy too, so that all ranks hold the same.
    shared: T = pickle.loads(data)
    return shared


def added_up(comm: Comm, value: T) -> T:
    """Return the ranks' values joined by ``+``, in their order, on every rank. Collective."""
    total: Any = value
    step = 1
    while step < comm.size:  # a binomial tree
        if comm.rank & step:
            send(comm, total, comm.rank - step)
            break
        if comm.rank + step < comm.size:
            total = total + receive(comm, comm.rank + step)
        step *= 2
    shared: T = broadcast(comm, total)
    return shared


def gathered(comm: Comm, value: T) -> list[T]:
    """Return the list of the ranks' values on every rank. Collective."""
    return added_up(comm, [value])


def _pieces(data: bytes | bytearray) -> Iterator[memoryview]:
    whole = memoryview(data)
    return (whole[i : i + LARGEST_MESSAGE] for i in range(0, len(whole), LARGEST_MESSAGE))
