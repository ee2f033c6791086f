"""Progress: a bar on a terminal or in a notebook, and sparse lines in a log."""

import importlib.util
import os
import shutil
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

TEXT_BAR = "[{bar:20}] {desc}"  # which leaves room for the figures in a line of 80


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


def _in_notebook() -> bool:
    return "ipykernel.zmqshell" in sys.modules and bool(sys.modules["IPython"].get_ipython())


def _new_bar(total: float) -> Any:
    """Return a widget where a notebook can show one, and else a line of text."""
    if _in_notebook() and importlib.util.find_spec("ipywidgets"):
        from tqdm.notebook import tqdm as widget

        return widget(total=total, bar_format="{bar} {desc}", leave=False)
    from tqdm import tqdm

    # Behind mpirun's pipes, tqdm could not ask the terminal for its size. And where that gives
    # none, as a container's may, tqdm would show nothing.
    columns, lines = shutil.get_terminal_size()
    size = {"ncols": columns - 1, "nrows": lines}
    return tqdm(total=total, bar_format=TEXT_BAR, ascii=".#", leave=False, **size)


def _write(text: str) -> None:
    with suppress(OSError):  # a closed pipe or a full log is no reason to lose the run
        print(text, end="", file=sys.stderr, flush=True)


def duration(seconds: float) -> str:
    """Return a time in the largest unit that suits it."""
    if seconds < 100:
        return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def precision_text(errors: Mapping[str, float]) -> str:
    """Return relative errors by name as the report shows them."""
    shares = (f"{name} {float(f'{100 * error:.2g}'):g}%" for name, error in errors.items())
    return "error of " + ", ".join(shares) if errors else ""


class Progress:
    """Shows the work done, the current precision and the time left.

    Args:
        show: ``True`` to report from the start, ``None`` only once a run proves slow.
    """

    def __init__(self, show: bool | None) -> None:
        self._shown = show is not False
        self._has_bar = self._shown and (_in_notebook() or _on_terminal())
        # A clone may run in an environment that lacks it, which must not end a run half way.
        self._has_bar = self._has_bar and importlib.util.find_spec("tqdm") is not None
        self._interval = 0.1 if self._has_bar else 2.0 if show else 30.0
        self._due = time.monotonic() + (0.0 if show else max(self._interval, 1.0))
        self._first: tuple[float, float] | None = None
        self._total = 0.0
        self._errors: Mapping[str, float] = {}
        self._is_plain, self._at_start = False, 0.0
        self._bar: Any = None

    def expect(self, total: float, errors: Mapping[str, float], is_plain: bool) -> None:
        """Take what is known before a round.

        Args:
            total: The solves that the whole run is now thought to need.
            errors: The relative errors so far, if there are new ones.
            is_plain: Whether they fall as the root of the solves, and so can be kept up to date.
        """
        self._total, self._errors, self._is_plain = total, errors or self._errors, is_plain

    def begin_round(self, done: float, planned: float) -> None:
        """Take the solves before a round, and after it."""
        self._at_start, self._total = done, max(self._total, planned)

    def update(self, done: float) -> None:
        """Report the work done so far, if a report is due."""
        now = time.monotonic()
        self._first = self._first or (now, done)
        if not self._shown or now < self._due:
            return
        total = max(self._total, done, 1.0)
        factor = (self._at_start / done) ** 0.5 if self._is_plain and done else 1.0
        errors = {name: factor * error for name, error in self._errors.items()}
        parts = [f"{done:.0f} of {total:.0f} solves", precision_text(errors)]
        if done > self._first[1]:
            pace = (now - self._first[0]) / (done - self._first[1])
            parts.append(f"{duration(pace * (total - done))} left")
        text = ", ".join(filter(None, parts))
        if self._has_bar:
            if self._bar is None:
                self._bar = _new_bar(total)
            self._bar.total, self._bar.n = total, done
            with suppress(OSError):
                self._bar.set_description_str(text)
        else:
            _write(f"dolfinx_cvs: {text}\n")
            self._interval = min(1.5 * self._interval, 600.0)
        self._due = now + self._interval

    def close(self) -> None:
        """Clear the bar."""
        if self._bar is not None:
            self._bar.n = self._bar.total  # a widget that is not full stays, as a sign of failure
            self._bar.close()
