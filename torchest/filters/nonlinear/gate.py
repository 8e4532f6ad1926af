"""The gate inside a nonlinear filter's step, so that no outlier ever moves the point of linearisation."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchest.errors import silently
from torchest.filters.gate import GATE, gate_step, warn_if_overused, without
from torchest.filters.nonlinear.driver import NonlinearResult, run
from torchest.filters.nonlinear.gaussian_filter import GaussianFilter, filter_nonlinear
from torchest.filters.nonlinear.kalman_step import Approximation, kalman_step
from torchest.filters.nonlinear.linearized import Moment, Plant
from torchest.filters.nonlinear.options import FilterOptions
from torchest.linalg.jacobian import differentiation
from torchest.linalg.small import diagonal
from torchest.linalg.timeline import Outputs
from torchest.models.nonlinear import NonlinearModel
from torchest.models.nonlinear_layout import unpack_columns
from torchest.models.validation.arrays import ArrayLike, flag
from torchest.models.validation.measurements import read_measurements, read_series


@torch.no_grad()
def gate_nonlinear(
    model: NonlinearModel, y: ArrayLike, u: ArrayLike, options: FilterOptions
) -> tuple[Tensor, Tensor]:
    """The outliers `(..., T, m)`, and each reading's distance from its prediction in standard deviations."""
    with differentiation(), silently():
        forward = GaussianFilter.of(model, read_measurements(model, y, u, any_inputs=True), options)
        problem = forward.problem
        streak = problem.x0.new_zeros(model.sensors, 1, problem.layout.groups)
        outputs = run(problem, _gated_step, (*forward.start, streak), forward.how)
    marks, size = (unpack_columns(problem.layout, values) for values in outputs)
    return marks > 0, size


def _gated_step(carry: Any, at: Moment, plant: Plant, how: Approximation) -> tuple[Any, Outputs]:
    prediction, streak = carry[:2], carry[2]
    trial = kalman_step(prediction, at, plant, how)[1]
    measured = streak >= 0 if at.observed is None else at.observed
    size = torch.where(measured, trial.innovation.abs() / diagonal(trial.innovation_cov).sqrt(), 0.0)
    outliers, streak = gate_step(size > GATE, measured, streak)
    following, _ = kalman_step(prediction, at._replace(observed=measured & ~outliers), plant, how)
    return (*following, streak), (outliers.to(size.dtype), size)


def filter_with_gate(
    model: NonlinearModel, y: ArrayLike, u: ArrayLike, options: FilterOptions, robust: bool
) -> NonlinearResult:
    if not flag("robust", robust):
        return filter_nonlinear(model, y, u, options)
    y = read_series("y", y, model.sensors, "sensors")
    outliers, _ = gate_nonlinear(model, y, u, options)
    warn_if_overused(outliers, y)
    return replace(filter_nonlinear(model, without(y, outliers), u, options), outliers=outliers)
