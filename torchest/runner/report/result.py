"""What a job has found, ready to be shown."""

from dataclasses import dataclass, field

import numpy as np

from torchest.io import Record
from torchest.runner.config.plan import Plan
from torchest.runner.hardware import Hardware
from torchest.runner.montecarlo.result import Result
from torchest.runner.report.horizon import extended

# The estimates over time, and what to call them.
QUANTITIES = {
    "fit": "Measurements and fit",
    "prediction": "Measurements and their one-step prediction",
    "parts": "What each term adds",
    "state": "State",
    "bias": "Bias",
    "variances": "Variances of the noise",
    "fading": "Fading factor",
    "probability": "Probability of each mode",
    "effective_size": "Effective number of particles",
    "process_noise": "Process noise",
    "measurement_noise": "Measurement noise",
    "forward": "Forward filter",
    "backward": "Backward filter",
}
OF_MEASUREMENTS = ("fit", "prediction")
STAGES = {"given": "as given", "before": "before tuning", "after": "after tuning", "adapted": "as adapted"}
SHARES = (
    "converged",
    "true_order",
    "not_definite",
    "detection_rate",
    "any_false_alarm",
    "inconsistent",
    "collapsed",
)
_SCORES = {
    "failed": "Failed",
    "not_definite": "Not definite",
    "log_likelihood": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "nis": "NIS",
    "rank": "Rank of Q",
    "prediction": "Error of prediction over the true model's",
    "delay": "Delay in steps",
    "log10_change": "log10 of the change",
    "log10_condition": "log10 of the condition number",
}


def score_title(name: str) -> str:
    if name.startswith("nees_"):
        return f"NEES, {name.removeprefix('nees_').replace('_', ' ')}"
    return _SCORES.get(name, name.replace("_", " ").capitalize())


def names_in(results: list[Result], group: str) -> list[str]:
    """The components of a quantity, the entries or the scores that any of the results has."""
    return list(dict.fromkeys(name for result in results for name in result.tally.names(group)))


@dataclass(frozen=True)
class Report:
    """`record` is None for a simulation. `warnings` are all those of the job."""

    plan: Plan
    hardware: Hardware
    results: list[Result]
    record: Record | None = None
    in_sweep: bool = False
    warnings: list[str] = field(default_factory=list)

    @property
    def which_series(self) -> str:
        """For the title of a figure, which shows the first."""
        if self.record is None:
            return " in run 0"
        return f" for {self.record.series_names[0]}" if len(self.record.lengths) > 1 else ""

    @property
    def time_label(self) -> str:
        if self.record is None or self.record.times is None:
            return "step"
        name, unit = self.record.time_name, self.plan.config["data"].get("time_unit")
        unit = self.record.zone if self.record.times.dtype.kind == "M" else unit
        return f"{name} [{unit}]" if unit and not name.endswith(("]", ")")) else name

    def time(self, steps: int) -> np.ndarray:
        """The times of values of so many steps. They end where the first series or its forecast does."""
        if self.record is None:
            return np.arange(steps)
        return extended(self.record, steps - self.record.y.shape[1]).plot_time(0)

    def by_scenario(self) -> list[list[Result]]:
        return [
            [result for result in self.results if result.method.scenario is scenario]
            for scenario in self.plan.scenarios
        ]

    def prefix(self, result: Result) -> str:
        """What sets a result's columns and files apart from the others'."""
        return f"{result.method.name.replace('/', '.')}." if len(self.results) > 1 else ""
