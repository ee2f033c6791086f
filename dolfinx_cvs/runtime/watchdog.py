"""A small process that ends a rank whose solve is stuck.

A solve that hangs in compiled code holds the interpreter's lock, so neither a signal handler nor a
thread of the rank itself can run. Python still writes each signal's number to a pipe, which this
process reads. It first asks the rank to abandon the solve, and kills it only if that does not help.

This file is also the program of that process, so it imports the standard library alone.
"""

from __future__ import annotations

import ctypes
import math
import mmap
import os
import select
import signal
import sys
import time

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
NUDGE = signal.SIGURG  # ignored by default, so one that comes after the run has ended is harmless

RESET = b"\0"

POLL_SECONDS = 0.2  # well under the times below, and too seldom to cost anything
ECHO_SECONDS = 0.5  # a launcher and a scheduler may both pass on one signal within this time
HURRIED_SECONDS = 0.15  # for a solve to end, of the second that Open MPI leaves
ANSWER_SECONDS = 1.5  # for a rank to respond to a repeated signal
FINISH_SECONDS = 30.0  # for a rank that has responded to write its result
# After the time limit a solve is abandoned, and then its rank killed, once it has gone on for so
# many seconds and for so many times the longest solve so far. A kill loses the result in memory.
ABANDON_AFTER = 10.0, 3.0
KILL_AFTER = 20.0, 20.0
KILL_AFTER_SHARE = 0.1  # of max_time, for a long job whose first solve is still running


class SharedState(ctypes.Structure):
    """What the two processes share. Times are those of ``time.monotonic``.

    Attributes:
        deadline: When the time limit is reached.
        max_time: The time limit, or zero.
        solve_began: When the present solve began; infinite between solves.
        longest_solve: The seconds of the longest solve so far.
        answered: When the rank first responded to a request to abandon its solve.
        abandon: Whether that is requested.
        is_hurried: Whether the launcher follows SIGTERM with SIGKILL at once.
    """

    _fields_ = tuple(
        (name, ctypes.c_double)
        for name in (
            "deadline",
            "max_time",
            "solve_began",
            "longest_solve",
            "answered",
            "abandon",
            "is_hurried",
        )
    )

    def rest(self) -> None:
        """Take the values that stand for no run."""
        self.deadline = self.solve_began = math.inf
        self.max_time = self.longest_solve = self.abandon = 0.0
        self.answered = -math.inf


class Watchdog:
    """The rank's end of the connection. The process lives as long as the rank does.

    Attributes:
        shared: The shared numbers.
        pipe: Where the numbers of signals are to be written.
    """

    def __init__(self) -> None:
        import tempfile  # slow to import, and of no use to the other process

        reader, self.pipe = os.pipe()
        os.set_blocking(self.pipe, False)
        with tempfile.TemporaryFile() as file, open(reader, "rb"):
            file.truncate(ctypes.sizeof(SharedState))
            self.shared = SharedState.from_buffer(mmap.mmap(file.fileno(), 0))
            self.shared.rest()
            # Unlike a fork, this is safe beside MPI's pinned memory.
            os.posix_spawn(
                sys.executable,
                [sys.executable, "-I", "-S", __file__, str(os.getpid())],
                os.environ,
                file_actions=[
                    (os.POSIX_SPAWN_DUP2, reader, 0),
                    (os.POSIX_SPAWN_DUP2, file.fileno(), 1),
                ],
                setsigmask=STOP_SIGNALS,
            )

    def reset(self) -> None:
        """Forget the signals and the times of a run."""
        self.shared.rest()
        os.write(self.pipe, RESET)


def _watch(rank: int) -> None:
    os.closerange(3, 1024)  # a launcher waits until all copies of its connections are closed
    shared = SharedState.from_buffer(mmap.mmap(1, 0))
    received: list[tuple[float, int]] = []
    while os.getppid() == rank:
        if select.select([0], [], [], POLL_SECONDS)[0]:
            if not (numbers := os.read(0, 4096)):
                return
            if RESET in numbers:
                received, numbers, shared.abandon = [], numbers.rpartition(RESET)[2], 0
            received += [(time.monotonic(), n) for n in numbers if n in STOP_SIGNALS]
            if not set(numbers) & set(STOP_SIGNALS):
                continue
        now, repeated = time.monotonic(), _repeated_at(received)
        # Two signals at once may be one signal, so they count as a time limit.
        deadline = min([shared.deadline, *(when for when, _ in received[1:2])])
        overdue, longest = now - max(deadline, shared.solve_began), shared.longest_solve
        patience = max(KILL_AFTER[0], KILL_AFTER[1] * longest, KILL_AFTER_SHARE * shared.max_time)
        if now > max(repeated + ANSWER_SECONDS, shared.answered + FINISH_SECONDS):
            return _kill(rank, "a repeated signal")
        if overdue > patience:
            return _kill(rank, "the time limit" if deadline == shared.deadline else "two signals")
        first_term = min((when for when, n in received if n == signal.SIGTERM), default=math.inf)
        is_late = shared.is_hurried and now > first_term + HURRIED_SECONDS
        if (
            is_late
            or repeated <= now
            or overdue > max(ABANDON_AFTER[0], ABANDON_AFTER[1] * longest)
        ):
            shared.abandon = 1
            os.kill(rank, NUDGE)


def _repeated_at(received: list[tuple[float, int]]) -> float:
    """Return when the user insisted. The second Ctrl-C is left to raise ``KeyboardInterrupt``."""
    distinct: list[float] = []
    for when, _ in received:
        if not distinct or when > distinct[-1] + ECHO_SECONDS:
            distinct.append(when)
    allowed = 2 if all(number == signal.SIGINT for _, number in received) else 1
    return distinct[allowed] if len(distinct) > allowed else math.inf


def _kill(rank: int, cause: str) -> None:
    try:
        print(
            f"dolfinx_cvs: process {rank} is stuck in a solve after {cause}, and is killed. "
            "If the run has a store, all finished solves are in it.",
            file=sys.stderr,
            flush=True,
        )
    finally:
        os.kill(rank, signal.SIGKILL)


if __name__ == "__main__":
    _watch(int(sys.argv[1]))
