"""The gate inside a nonlinear filter's step, so that no outlier ever moves the point of linearisation."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchest.engine.functions import differentiation
from torchest.engine.matrix import where, zeros_like
from torchest.engine.protocol import Filter, Outputs
from torchest.engine.run import run
from torchest.filters.gate import GATE, PATIENCE, warn_if_overused, without
from torchest.filters.nonlinear.driver import NonlinearResult, run_nonlinear
from torchest.filters.nonlinear.gaussian_filter import GaussianFilter
from torchest.filters.nonlinear.inputs import NonlinearInputs
from torchest.filters.nonlinear.options import FilterOptions
from torchest.models.nonlinear import NonlinearModel
from torchest.models.nonlinear_layout import unpack_columns
from torchest.models.validation.arrays import ArrayLike, flag
from torchest.models.validation.measurements import read_series


@dataclass(frozen=True)
class _Gated(Filter):
    """Its state also counts, for each sensor, the readings in a row that were beyond the gate."""

    inner: GaussianFilter

    def init(self, at: NonlinearInputs) -> Any:
        return self.inner.init(at), zeros_like(at.y)

    def update(self, state: Any, at: NonlinearInputs) -> Any:
        (prior, streak), trial = state, self.inner.update(state[0], at)
        measured = streak >= 0 if at.observed is None else at.observed
        size = where(measured, abs(trial.innovation) / trial.F.diagonal().sqrt(), 0)
        streak = where(measured, where(size > GATE, streak + 1, 0), streak)
        outliers = (size > GATE) & (streak <= PATIENCE)
        return self.inner.update(prior, at._replace(observed=measured & ~outliers)), streak, outliers, size

    def predict(self, updated: Any, at: NonlinearInputs) -> Any:
        return self.inner.predict(updated[0], at), updated[1]

    def outputs(self, updated: Any, at: NonlinearInputs) -> Outputs:
        return {"outliers": updated[2], "size": updated[3]}


@torch.no_grad()
def gate_nonlinear(
    model: NonlinearModel, y: ArrayLike, u: ArrayLike, options: FilterOptions
) -> tuple[Tensor, Tensor]:
    """The outliers `(..., T, m)`, and each reading's distance from its prediction in standard deviations."""
    problem, filter = options.prepare(model, y, u)
    with differentiation():
        found = run(_Gated(filter), problem.at, problem.record.steps, ["outliers", "size"])
    return unpack_columns(problem.layout, found["outliers"]) > 0, unpack_columns(
        problem.layout, found["size"]
    )


def filter_with_gate(
    model: NonlinearModel, y: ArrayLike, u: ArrayLike, options: FilterOptions, robust: bool
) -> NonlinearResult:
    if not flag("robust", robust):
        return run_nonlinear(*options.prepare(model, y, u))[0]
    y = read_series("y", y, model.sensors, "sensors")
    outliers, _ = gate_nonlinear(model, y, u, options)
    warn_if_overused(outliers, y)
    return replace(run_nonlinear(*options.prepare(model, without(y, outliers), u))[0], outliers=outliers)
