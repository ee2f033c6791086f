"""Progress on standard error: a bar on a terminal, sparse lines in a log."""

import os
import shutil
import sys
import time
from contextlib import suppress
from pathlib import Path

BAR_WIDTH = 20  # characters, which leaves room for the figures in a line of 80


def _on_terminal() -> bool:
    """Tell whether standard error is a terminal, directly or through ``mpirun``'s pipes."""
    if sys.stderr.isatty():
        return True
    process = os.getppid()
    try:
        for _ in range(2):  # the launcher's proxy, then the launcher
            name = Path(f"/proc/{process}/comm").read_text()
            if name.startswith(("mpirun", "mpiexec", "prterun")):
                return os.readlink(f"/proc/{process}/fd/2").startswith(("/dev/pts", "/dev/tty"))
            process = int(Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[1])
    except OSError:
        pass
    return False


def _write(text: str) -> None:
    with suppress(OSError):  # a closed pipe or a full log is no reason to lose the run
        print(text, end="", file=sys.stderr, flush=True)


def duration(seconds: float) -> str:
    """Return a time in the largest unit that suits it."""
    if seconds < 100:
        return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Progress:
    """Shows the work done, the current precision and the time left.

    Args:
        show: ``True`` to report from the start, ``None`` only once a run proves slow.
    """

    def __init__(self, show: bool | None) -> None:
        self._shown = show is not False
        self._terminal = self._shown and _on_terminal()
        self._interval = 0.1 if self._terminal else 2.0 if show else 30.0
        self._due = time.monotonic() + (0.0 if show else max(self._interval, 1.0))
        self._first: tuple[float, float] | None = None
        self._total = 0.0
        self._precision = ""
        self._line_open = False

    def expect(self, total: float, precision: str = "") -> None:
        """Set the solves that the whole run is now thought to need, and any new precision."""
        self._total, self._precision = total, precision or self._precision

    def update(self, done: float) -> None:
        """Report the work done so far, if a report is due."""
        now = time.monotonic()
        self._first = self._first or (now, done)
        if not self._shown or now < self._due:
            return
        total = max(self._total, done, 1.0)
        parts = [f"{done:.0f} of {total:.0f} solves", self._precision]
        if done > self._first[1]:
            pace = (now - self._first[0]) / (done - self._first[1])
            parts.append(f"{duration(pace * (total - done))} left")
        text = ", ".join(filter(None, parts))
        if self._terminal:
            bar = ("#" * round(BAR_WIDTH * done / total)).ljust(BAR_WIDTH, ".")
            line = f"[{bar}] {text}"[: shutil.get_terminal_size().columns - 1]
            _write(f"\r{line}\x1b[K")
            self._line_open = True
        else:
            _write(f"dolfinx_cvs: {text}\n")
            self._interval = min(1.5 * self._interval, 600.0)
        self._due = now + self._interval

    def close(self) -> None:
        """Clear the bar."""
        if self._line_open:
            _write("\r\x1b[K")
