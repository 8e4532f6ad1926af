"""What is kept of a batch of runs, in a form that merges."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np


class Key(NamedTuple):
    """Such as ("state", "level", "rmse"), ("parameter", "Q11", "estimate") or ("score", "nis", "value")."""

    group: str
    name: str
    measure: str


Event = dict[str, Any]

FAILED = Key("score", "failed", "value")


@dataclass(frozen=True)
class Tally:
    """per_run: (runs,) values, NaN for a failed run.

    curves: (3, length) count, sum and sum of squares over the runs, at each step or iteration.
    example: the first run's paths and diagnostics, and constants such as true values.
    events: what a detector of faults found in all the runs.
    """

    per_run: dict[Key, np.ndarray]
    curves: dict[Key, np.ndarray] = field(default_factory=dict)
    example: dict[Key, np.ndarray] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    events: list[Event] | None = None

    def then(self, later: "Tally") -> "Tally":
        """This tally followed by that of the next runs."""
        gaps = [np.full(len(tally.per_run[FAILED]), np.nan) for tally in (self, later)]
        events = [event | {"series": event["series"] + len(gaps[0])} for event in later.events or ()]
        return Tally(
            {
                key: np.concatenate([self.per_run.get(key, gaps[0]), later.per_run.get(key, gaps[1])])
                for key in self.per_run | later.per_run
            },
            {key: _add(sums, later.curves[key]) for key, sums in self.curves.items()},
            self.example,
            self.warnings + later.warnings,
            self.events if later.events is None else (self.events or []) + events,
        )

    def names(self, group: str) -> list[str]:
        return list(dict.fromkeys(key.name for key in (*self.per_run, *self.example) if key.group == group))


def _add(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Runs that stopped iterating hold their last value, so the shorter curve is extended with its own."""
    length = max(first.shape[1], second.shape[1])
    first, second = (
        np.pad(sums, ((0, 0), (0, length - sums.shape[1])), mode="edge") for sums in (first, second)
    )
    return first + second
