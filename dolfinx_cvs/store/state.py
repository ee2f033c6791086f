"""Where a run stands between two rounds, as the manifest keeps it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from dolfinx_cvs._typing import Group


@dataclass
class RunState:
    """What a later run needs to take the course that this one would have taken.

    The names of the attributes are keys of the stored format.

    Attributes:
        goal: What the run is to reach, as text; ``None`` for fixed sizes.
        round: The sizes of the round in progress.
        history: After each round, the cost so far and each moment's relative error.
        batched: The seconds that a draw of each cheap control takes in a large batch.
        groups: The groups that may still grow; none before they have been chosen.
        chosen_at: The number of high-fidelity samples when they were chosen.
        coarsest: The coarsest level in use.
        finest: The finest level in use; ``None`` unless the run has levels.
        settled: Whether it is too late to drop the coarsest level.
        fitted: How the surrogates in use were fitted, so that they can be fitted again.
    """

    goal: str | None = None
    round: dict[Group, int] = field(default_factory=dict)
    history: list[dict[str, float]] = field(default_factory=list)
    batched: list[float | None] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)
    chosen_at: int = 0
    coarsest: int = 0
    finest: int | None = None
    settled: bool = False
    fitted: dict[str, Any] | None = None

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> RunState:
        """Return the state in a manifest, with defaults for what an older one lacks."""
        converted = {
            "round": {tuple(group): size for group, size in stored.get("round", [])},
            "groups": [tuple(group) for group in stored.get("groups", [])],
        }
        return cls(**{**stored, **converted})

    def to_json(self) -> dict[str, Any]:
        """Return the state in the types of JSON."""
        entries = asdict(self) | {
            "round": [[list(group), size] for group, size in self.round.items()],
            "groups": [list(group) for group in self.groups],
        }
        return {key: value for key, value in entries.items() if value is not None}
