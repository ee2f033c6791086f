"""Signals and the time limit, turned into a request to stop after the current batch."""

from __future__ import annotations

import signal
import threading
import time
from types import FrameType
from typing import Any

SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, n)]


class Interrupts:
    """Catches SIGINT, SIGTERM and SIGUSR1 while the context is open.

    A second Ctrl-C is not caught, so that a long solve can still be abandoned.
    """

    def __init__(self, max_time: float | None = None) -> None:
        self._max_time = max_time
        self._start = time.monotonic()
        self._signal: str | None = None
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Interrupts:
        if threading.current_thread() is threading.main_thread():
            # A handler that was not installed from Python could not be put back.
            ours = [number for number in SIGNALS if signal.getsignal(number) is not None]
            self._previous = {number: signal.signal(number, self._catch) for number in ours}
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    @property
    def reason(self) -> str | None:
        """Why this rank should stop, if it should."""
        if self._signal:
            return f"interrupted by {self._signal}"
        if self._max_time is not None and time.monotonic() - self._start >= self._max_time:
            return f"the time limit (max_time={self._max_time:g} s) was reached"
        return None

    def _catch(self, number: int, frame: FrameType | None) -> None:
        self._signal = signal.Signals(number).name
        if number == signal.SIGINT:
            signal.signal(number, self._previous[number])
