"""Forecasts past the end of a record."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchest.filters.linear.kalman_filter import filter_solution
from torchest.filters.linear.precision import deliver, of_sensors
from torchest.filters.linear.preparation import prepare
from torchest.filters.square_root.twins import Estimate
from torchest.linalg.timeline import map_tensors, window
from torchest.models.continuous import as_linear
from torchest.models.gaussian import Gaussian
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import ArrayLike, whole_number
from torchest.models.validation.measurements import read_inputs, read_series


@dataclass(frozen=True, eq=False)
class Forecast:
    """The state `(..., steps, n)` and the measurement `(..., steps, m)` after the record's last step."""

    state: Gaussian
    measurement: Gaussian
    failed: Tensor


def forecast(model: LinearModel, y: ArrayLike, u: ArrayLike = None, *, steps: int) -> Forecast:
    """Predict the `steps` states and measurements that follow the record y `(..., T, m)`.

    The future inputs must be known, so u is `(..., T + steps, q)`; `PerStep` matrices cover them too.
    """
    model = as_linear(model, "forecast")
    steps = whole_number("steps", steps, 1)
    y = read_series("y", y, model.sensors, "sensors")
    total = y.shape[-2] + steps
    model._require_steps(total, "the record and the forecast together have")
    u = read_inputs(u, model.inputs, total, "steps of the record and the forecast")
    future = y.new_full((*y.shape[:-2], steps, model.sensors), math.nan)
    problem, ahead = prepare(model, torch.cat([y, future], -2), u, "forecast"), slice(total - steps, total)
    solution = filter_solution(problem)
    _, state, (innovation, cov) = map_tensors(Tensor.clone, window(solution.estimates, ahead.start, total))
    estimates = state, of_sensors(model, problem, Estimate(-innovation, cov), ahead)
    (states, measurements), _, failed = deliver(problem, solution._replace(estimates=estimates))
    return Forecast(states, measurements, failed)
