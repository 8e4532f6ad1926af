"""The Kalman filter, and forecasts past the end of a record."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchest.filters.forward import forward_pass
from torchest.filters.likelihood import assess
from torchest.filters.problem import prepare
from torchest.filters.vague import add_vague_part
from torchest.linalg.timeline import TIME, window
from torchest.models.arrays import ArrayLike, follow, whole_number
from torchest.models.gaussian import Gaussian
from torchest.models.linear import LinearModel
from torchest.models.matrices import multiply, over_time
from torchest.models.records import read_inputs, read_series, require_model


@dataclass(frozen=True, eq=False)
class FilterResult:
    """x[k] given y up to k - 1 (`predicted`) and up to k (`filtered`), and y[k] less its prediction.

    The innovation's mean is NaN at gaps. `log_likelihood` and `failed` have the batch shape.
    """

    predicted: Gaussian
    filtered: Gaussian
    innovation: Gaussian
    log_likelihood: Tensor
    failed: Tensor


@dataclass(frozen=True, eq=False)
class Forecast:
    """The state `(..., steps, n)` and the measurement `(..., steps, m)` after the record's last step."""

    state: Gaussian
    measurement: Gaussian
    failed: Tensor


def kalman_filter(model: LinearModel, y: ArrayLike, u: ArrayLike = None) -> FilterResult:
    """Estimate each state from the measurements up to its step.

    y is `(..., T, m)` with NaN for gaps, and u is `(..., T, q)`. Results are on y's device, in its dtype and
    in the model's units, and are differentiable with respect to the model and the data.
    """
    problem = prepare(model, y, u, "kalman_filter")
    forward = forward_pass(problem, predictions=True)
    log_likelihood, failed = assess(forward)
    predicted, innovation = zip(forward.means.predictions, forward.prediction_covs, strict=True)
    if (response := forward.response) is not None:
        before = window(forward.running_belief, 0, response.z.shape[TIME])
        predicted = add_vague_part(*predicted, response.predictions[0], before)
        innovation = add_vague_part(*innovation, response.predictions[1], before)
    residual = problem.estimate(*innovation, failed)
    if (observed := problem.record.observed) is not None:
        residual = Gaussian(residual.mean.masked_fill(~observed, math.nan), residual.cov)
    filtered = problem.estimate(*forward.filtered(), failed)
    return FilterResult(problem.estimate(*predicted, failed), filtered, residual, log_likelihood, failed)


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
