"""What a job has found, ready to be shown."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from torchest.runner.algorithms.method import Method
from torchest.runner.config.plan import Plan
from torchest.runner.data import Record
from torchest.runner.hardware import Hardware
from torchest.runner.montecarlo.statistics import Statistics, summarize
from torchest.runner.montecarlo.tally import FAILED, Key, Tally

# The estimates over time, and what to call them.
QUANTITIES = {
    "fit": "Measurements and fit",
    "prediction": "Measurements and their one-step prediction",
    "state": "State",
    "bias": "Bias",
    "fading": "Fading factor",
    "process_noise": "Process noise",
    "measurement_noise": "Measurement noise",
    "forward": "Forward filter",
    "backward": "Backward filter",
}
OF_MEASUREMENTS = ("fit", "prediction")
STAGES = {"given": "as given", "before": "before tuning", "after": "after tuning"}
_SCORES = {
    "failed": "Failed",
    "not_definite": "Not definite",
    "log_likelihood": "Log-likelihood",
    "nis": "NIS",
    "log10_change": "log10 of the change",
    "log10_condition": "log10 of the condition number",
}


def score_title(name: str) -> str:
    if name.startswith("nees_"):
        return f"NEES, {name.removeprefix('nees_').replace('_', ' ')}"
    return _SCORES.get(name, name.replace("_", " ").capitalize())


@dataclass(frozen=True)
class Result:
    """One scheme on one scenario.

    For a data file, `columns` holds the estimates, (series, T), and `covariances` any estimated Q, R and S,
    (series, rows, cols), which are NaN for a series whose estimate is not a covariance.
    """

    method: Method
    tally: Tally
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    covariances: dict[str, np.ndarray] = field(default_factory=dict)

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

    def example(self, group: str, name: str, measure: str) -> np.ndarray | None:
        return self.tally.example.get(Key(group, name, measure))


def names_in(results: list[Result], group: str) -> list[str]:
    """The components of a quantity, the entries or the scores that any of the results has."""
    return list(dict.fromkeys(name for result in results for name in result.tally.names(group)))


@dataclass(frozen=True)
class Report:
    """`record` is None for a simulation."""

    plan: Plan
    hardware: Hardware
    results: list[Result]
    record: Record | None = None

    def by_scenario(self) -> list[list[Result]]:
        return [
            [result for result in self.results if result.method.scenario is scenario]
            for scenario in self.plan.scenarios
        ]

    def prefix(self, result: Result) -> str:
        """What sets a result's columns and files apart from the others'."""
        return f"{result.method.name.replace('/', '.')}." if len(self.results) > 1 else ""
