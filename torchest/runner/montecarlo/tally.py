"""What is kept of a batch of runs, in a form that merges."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np


class Key(NamedTuple):
    """Such as ("state", "level", "rmse"), ("parameter", "Q11", "estimate") or ("score", "nis", "value")."""

    group: str
    name: str
    measure: str


FAILED = Key("score", "failed", "value")
PER_ITERATION = ("parameter", "convergence")


@dataclass(frozen=True)
class Tally:
    """per_run: (runs,) values, NaN for a failed run.

    curves: (3, length) count, sum and sum of squares over the runs, at each step or iteration.
    example: the first run's paths and diagnostics, and constants such as true values.
    """

    per_run: dict[Key, np.ndarray]
    curves: dict[Key, np.ndarray] = field(default_factory=dict)
    example: dict[Key, np.ndarray] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def then(self, later: "Tally") -> "Tally":
        """This tally followed by that of the next runs."""
        return Tally(
            {key: np.concatenate([values, later.per_run[key]]) for key, values in self.per_run.items()},
            {key: _add(sums, later.curves[key]) for key, sums in self.curves.items()},
            self.example,
            self.warnings + later.warnings,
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
