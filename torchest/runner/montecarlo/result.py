"""What one scheme found on one scenario."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch

from torchest.runner.algorithms.method import Method
from torchest.runner.montecarlo.statistics import Statistic, Statistics, summarize
from torchest.runner.montecarlo.tally import FAILED, Event, Key, Tally
from torchest.runner.scenario.parameters import as_tensors
from torchest.runner.scenario.system import System


@dataclass(frozen=True)
class Result:
    """One scheme on one scenario.

    For a data file, `columns` holds the estimates, (series, T), and `covariances` any estimated Q, R and S,
    (series, rows, cols), which are NaN for a series whose estimate is not a covariance. `steady` has the
    gains and covariances of the tuned filter's steady state, in the same way.
    `units` has those that the file gives, by the name of a sensor or state.
    """

    method: Method
    tally: Tally
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    covariances: dict[str, np.ndarray] = field(default_factory=dict)
    steady: dict[str, np.ndarray] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)

    @property
    def fitted(self) -> list[str]:
        """The model's named parameters that were estimated."""
        names = [] if self.covariances else self.tally.names("parameter")
        return [name for name in names if name in self.method.system.parameters]

    @property
    def usable(self) -> np.ndarray:
        """The series that gave valid estimates."""
        return np.isfinite(self.covariances["Q"]).all((1, 2)) if self.covariances else ~self.failed

    @property
    def mean_parameters(self) -> dict[str, float]:
        """All the model's, with those that were estimated at their mean over the usable series."""
        estimates = {name: self.tally.per_run[Key("parameter", name, "estimate")] for name in self.fitted}
        means = {name: float(values[self.usable].mean()) for name, values in estimates.items()}
        return self.method.system.parameters | means

    @property
    def tuned(self) -> System:
        """With the estimates that prior.yaml has."""
        system = self.method.system
        if self.fitted and system.build:
            return system.with_model(system.build(**as_tensors(self.mean_parameters)))
        noise = {name: torch.from_numpy(x[self.usable].mean(0)) for name, x in self.covariances.items()}
        if "S" in noise and not noise["S"].any() and getattr(system.described, "S", None) is None:
            del noise["S"]
        return system.with_noise(noise["Q"], noise["R"], noise.get("S")) if noise else system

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

    @property
    def is_drawn(self) -> bool:
        """Whether each run has true parameters of its own."""
        return any(key.measure == "truth" for key in self.tally.per_run)

    def find(self, group: str, name: str, statistic: str) -> Statistic | None:
        return self.statistics.get(group, {}).get(name, {}).get(statistic)

    def truth(self, name: str) -> float:
        """A parameter's true value, or its mean over drawn systems. NaN if there is none."""
        return (self.find("parameter", name, "truth") or Statistic(np.nan)).value

    def spread_of(self, name: str, runs: int | None = None) -> np.ndarray:
        """The finite estimates of the first runs. Those of drawn systems are less their own truths."""
        values = self.tally.per_run.get(Key("parameter", name, "estimate"), np.empty(0))
        values = (values - self.tally.per_run.get(Key("parameter", name, "truth"), 0))[:runs]
        return values[np.isfinite(values)]

    def with_unit(self, name: str) -> str:
        unit = self.units.get(name)
        return f"{name} [{unit}]" if unit and not name.endswith((f"[{unit}]", f"({unit})")) else name

    def alternatives_to(self, event: Event) -> str:
        place = self.method.system.place
        return " or ".join(f"{kind} in {place(kind, index)}" for kind, index in event["alternatives"])

    def example(self, group: str, name: str, measure: str) -> np.ndarray | None:
        return self.tally.example.get(Key(group, name, measure))
