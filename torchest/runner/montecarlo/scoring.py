"""Reduce an outcome to a tally. Failed runs count as failed, and in nothing else."""

from typing import Any

import torch
from torch import Tensor

from torchest.display.text import Z95
from torchest.linalg.routes import on_host
from torchest.linalg.small import precise
from torchest.runner.algorithms.interface import Outcome, Problem, Trajectory
from torchest.runner.montecarlo import alarms
from torchest.runner.montecarlo.consistency import normalized_square, unexpanded
from torchest.runner.montecarlo.tally import FAILED, Key, Tally


def score(
    problem: Problem, outcome: Outcome, warnings: list[str], burn_in: int = 0, lost: Tensor | None = None
) -> Tally:
    """`lost` marks the runs whose truth is not finite."""
    scorer = _Scorer(outcome.failed if lost is None else outcome.failed | lost, burn_in, problem.simulated)
    events = None if outcome.events is None else alarms.listed(outcome.events, problem)
    for key, values in (
        alarms.scores(events, problem).items() if events is not None and problem.simulated else ()
    ):
        scorer.per_run(key, values)
    for name, values in outcome.scores.items():
        scorer.per_run(Key("score", name, "value"), values)
    if outcome.outliers is not None and outcome.events is None:
        scorer.per_run(Key("score", "outliers", "value"), outcome.outliers.sum((-2, -1)))
    for quantity, trajectory in outcome.trajectories.items():
        scorer.errors(quantity, trajectory)
    if outcome.innovation is not None and not outcome.diagnostics:
        scorer.consistency("nis", outcome.innovation.mean, outcome.innovation.cov)
    for name, parameter in outcome.parameters.items():
        for measure in ("estimate", "stderr", "on_boundary", "low", "high"):
            scorer.per_run(Key("parameter", name, measure), getattr(parameter, measure))
        for measure in ("truth", "bound") if problem.drawn else ():
            if (given := getattr(parameter, measure)) is not None:
                scorer.runs[Key("parameter", name, measure)] = _each(given, problem)
        scorer.curve(Key("parameter", name, "estimate"), parameter.history)
    for name, values in outcome.progress.items():
        scorer.curve(Key("convergence", name, "value"), values)
    if not problem.simulated:
        for stage, diagnosis in outcome.diagnostics.items():
            for measure in ("nis", "p_value", "largest", "largest_step", "variance_p_value"):
                scorer.per_run(Key("diagnostics", stage, measure), getattr(diagnosis, measure))
    example = _example(problem, outcome) if problem.first else {}
    per_run, curves, shown = _as_arrays(scorer.runs, scorer.curves, example)
    return Tally(per_run, curves, shown, warnings, events)


def _each(value: float | Tensor, problem: Problem) -> Tensor:
    return torch.as_tensor(value, dtype=torch.float64).expand(len(problem.y))


def _as_arrays(*parts: dict[Key, Tensor]) -> list[Any]:
    """Everything is reduced on the device, and then crosses to the host at once."""
    copies = iter(on_host(*(values for part in parts for values in part.values())))
    return [{key: next(copies).double().numpy() for key in part} for part in parts]


def standard_deviation(trajectory: Trajectory) -> Tensor | None:
    """(series, T, size), NaN where there is no estimate."""
    if trajectory.cov is None:
        return None
    deviation = unexpanded(trajectory.cov).diagonal(dim1=-2, dim2=-1).clamp(min=0).sqrt()
    return torch.where(trajectory.mean.isnan(), torch.nan, deviation)


class _Scorer:
    def __init__(self, failed: Tensor, burn_in: int, simulated: bool) -> None:
        self.failed, self.burn_in = failed, burn_in
        self.averaged = slice(None if simulated else 1)
        self.runs = {FAILED: failed}
        self.curves: dict[Key, Tensor] = {}

    def per_run(self, key: Key, values: Tensor | None) -> None:
        if values is not None:
            values = precise(values.detach())
            self.runs[key] = values.masked_fill(self.failed.to(values.device), torch.nan)

    def curve(self, key: Key, values: Tensor | None) -> None:
        """Add up (runs, length) values over the runs. Of a data file, only the first series is drawn."""
        if values is not None and values.shape[-1]:
            values = precise(values.detach()[self.averaged])
            counted = (values.abs() < torch.inf) & ~self.failed.to(values.device)[self.averaged, None]
            values = torch.where(counted, values, 0)
            self.curves[key] = torch.stack([counted.sum(0), values.sum(0), values.square_().sum(0)])

    def errors(self, quantity: str, trajectory: Trajectory) -> None:
        std = standard_deviation(trajectory)
        if trajectory.truth is None:
            return
        error = trajectory.mean - trajectory.truth
        if std is not None:
            error = torch.where(std.isfinite(), error, torch.nan)
        for index, name in enumerate(trajectory.names):
            own = error[..., index]
            self._root_mean_square(Key(quantity, name, "rmse"), own)
            if std is not None:
                reported = torch.where(own.isnan(), torch.nan, std[..., index])
                self._root_mean_square(Key(quantity, name, "reported_std"), reported)
                inside = torch.where(reported > 0, (own.abs() <= Z95 * reported).to(own), torch.nan)
                self.per_run(Key(quantity, name, "coverage"), inside[:, self.burn_in :].nanmean(-1))
        if trajectory.cov is not None:
            self.consistency(f"nees_{quantity}", error, trajectory.cov)

    def consistency(self, name: str, error: Tensor, cov: Tensor) -> None:
        """The normalised squared error per degree of freedom, which is 1 for an honest estimator."""
        total, freedom = normalized_square(error, cov)
        scored = slice(self.burn_in, None)
        self.curve(Key("score", name, "value"), total / freedom)
        self.per_run(Key("score", name, "value"), total[:, scored].sum(-1) / freedom[:, scored].sum(-1))

    def _root_mean_square(self, key: Key, values: Tensor) -> None:
        squares = values.square()
        self.curve(key, squares)
        self.per_run(key, squares[:, self.burn_in :].nanmean(-1).sqrt())


def _example(problem: Problem, outcome: Outcome) -> dict[Key, Tensor]:
    """Everything that the figures show of the first run."""
    example: dict[Key, Any] = {}

    def add(group: str, names: list[str], measure: str, values: Tensor | None) -> None:
        if values is not None:
            example.update({Key(group, name, measure): values[0, :, i] for i, name in enumerate(names)})

    sensors = problem.system.names["measurement"]
    add("measurement", sensors, "value", problem.y)
    add("measurement", sensors, "outlier", outcome.outliers)
    for quantity, trajectory in outcome.trajectories.items():
        add(quantity, trajectory.names, "mean", trajectory.mean)
        add(quantity, trajectory.names, "std", standard_deviation(trajectory))
        add(quantity, trajectory.names, "truth", trajectory.truth)
    if outcome.allan_deviation is not None:
        for measure, values in outcome.allan_deviation._fields().items():
            example[Key("allan_deviation", sensors[0], measure)] = values.flatten()
    example |= {Key("penalties", name, "value"): values for name, values in outcome.penalties.items()}
    for stage, diagnosis in outcome.diagnostics.items():
        add("autocorrelation", sensors, stage, diagnosis.autocorrelation)
        add("band", sensors, stage, diagnosis.band)
        example[Key("diagnostics", stage, "nis")] = diagnosis.nis[0]
        example[Key("diagnostics", stage, "p_value")] = diagnosis.p_value[0]
    for name, parameter in outcome.parameters.items():
        constants = {"truth": parameter.truth, "bound": parameter.bound}
        example |= {
            Key("parameter", name, what): _each(v, problem)[0]
            for what, v in constants.items()
            if v is not None
        }
    return example
