"""Public rare events to 5%: ours against active-learning kriging, by the true error."""

from dataclasses import dataclass

import numpy as np

from benchmarks.active_kriging import active_kriging
from benchmarks.common import chosen, tabulated
from benchmarks.rare_events import FIRST_SEED, our_runs
from benchmarks.rare_problems import PUBLIC_EVENTS, QUADRATIC_EVENTS

EVENTS = PUBLIC_EVENTS | QUADRATIC_EVENTS
RUNS = 40
MANY_VARIABLES = 20  # from so many on, a run of the kriging takes minutes
COLUMNS = (
    "Event",
    "Variables",
    "Probability",
    "Our calls",
    "Error",
    "Coverage",
    "Kriging's calls",
    "Its error",
    "Its coverage",
)


@dataclass
class Score:
    """Median calls, the relative root mean square error, and the coverage of 95% intervals."""

    calls: float
    error: float
    coverage: float

    @classmethod
    def of(cls, runs, truth):
        values, low, high, calls = np.transpose(runs)
        error = np.sqrt(np.mean((values / truth - 1) ** 2))
        return cls(np.median(calls), error, np.mean((low <= truth) & (truth <= high)))

    def cells(self):
        return f"{self.calls:,.0f}", f"{self.error:.1%}", f"{self.coverage:.0%}"


@dataclass
class EventScores:
    name: str
    ours: Score
    kriging: Score | None = None

    def cells(self):
        event = EVENTS[self.name]
        name = f"{self.name}, a quadratic" if self.name in QUADRATIC_EVENTS else self.name
        probability = f"{event.probability:.1e}".replace("e-0", "e-")
        theirs = self.kriging.cells() if self.kriging else ("not run", "-", "-")
        return name, event.dimension, probability, *self.ours.cells(), *theirs


def compare(name, runs):
    event = EVENTS[name]
    ours = [(result.value, *result.interval(0.95), result.n) for result in our_runs(event, runs)]
    if event.dimension >= MANY_VARIABLES:
        return EventScores(name, Score.of(ours, event.probability))
    theirs = [active_kriging(event.function, event.dimension, FIRST_SEED + i) for i in range(runs)]
    return EventScores(name, Score.of(ours, event.probability), Score.of(theirs, event.probability))


def main(arguments):
    runs = arguments.runs or RUNS
    tabulated(COLUMNS, (compare(name, runs) for name, _ in chosen(EVENTS, arguments)))
