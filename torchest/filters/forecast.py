"""Forecasts past the end of a record."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchest.filters.linear.kalman_filter import kalman_filter
from torchest.models.gaussian import Gaussian
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import ArrayLike, follow, whole_number
from torchest.models.validation.matrices import multiply, over_time
from torchest.models.validation.measurements import read_inputs, read_series, require_model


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
    require_model(model, LinearModel, "forecast")
    steps = whole_number("steps", steps, 1)
    y = read_series("y", y, model.sensors, "sensors")
    total = y.shape[-2] + steps
    model._require_steps(total, "the record and the forecast together have")
    u = read_inputs(u, model.inputs, total, "steps of the record and the forecast")
    future = y.new_full((*y.shape[:-2], steps, model.sensors), math.nan)
    result = kalman_filter(model, torch.cat([y, future], -2), u)

    def ahead(matrices: Tensor) -> Tensor:
        return matrices[..., -steps:, :, :]

    state = result.predicted.mean[..., -steps:, :].clone()
    measurement = multiply(ahead(follow(over_time(model.C), y)), state)
    if model.D is not None:
        measurement = measurement + multiply(
            ahead(follow(over_time(model.D), y)), follow(u, y)[..., -steps:, :]
        )
    return Forecast(
        Gaussian(state, ahead(result.predicted.cov)),
        Gaussian(measurement, ahead(result.innovation.cov)),
        result.failed,
    )
