"""What one scheme found on one scenario."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from torchest.runner.algorithms.method import Method
from torchest.runner.montecarlo.statistics import Statistics, summarize
from torchest.runner.montecarlo.tally import FAILED, Key, Tally


@dataclass(frozen=True)
class Result:
    """One scheme on one scenario.

    For a data file, `columns` holds the estimates, (series, T), and `covariances` any estimated Q, R and S,
    (series, rows, cols), which are NaN for a series whose estimate is not a covariance. `steady` has the
    gains and covariances of the tuned filter's steady state, in the same way. `events` are the faults found.
    """

    method: Method
    tally: Tally
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    covariances: dict[str, np.ndarray] = field(default_factory=dict)
    steady: dict[str, np.ndarray] = field(default_factory=dict)
    events: list[Any] | None = None

    @property
    def fitted(self) -> list[str]:
        """The model's named parameters that were estimated."""
        names = [] if self.covariances else self.tally.names("parameter")
        return [name for name in names if name in self.method.system.parameters]

    @property
    def label(self) -> str:
        return self.method.scheme.label

    @property
    def failed(self) -> np.ndarray:
        return self.tally.per_run[FAILED] > 0

    @property
    def iterates(self) -> bool:
        return any(
            key.group == "convergence" and sums.shape[1] > 1 for key, sums in self.tally.curves.items()
        )

    @cached_property
    def statistics(self) -> Statistics:
        return summarize(self.tally)

    def place(self, kind: str, index: int) -> str:
        """The name of the sensor, state or bias that an event is in."""
        names = self.method.system.names
        return (names["state"] + names["bias"] if kind == "jump" else names["measurement"])[index]

    def alternatives_to(self, event: Any) -> str:
        return " or ".join(f"{kind} in {self.place(kind, index)}" for kind, index in event.alternatives)

    def example(self, group: str, name: str, measure: str) -> np.ndarray | None:
        return self.tally.example.get(Key(group, name, measure))
