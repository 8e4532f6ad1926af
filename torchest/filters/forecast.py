"""Forecasts past the end of a record."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchest.display.over_time import OverTime
from torchest.filters.descriptor.preparation import reduce_descriptor
from torchest.filters.descriptor.reduced import problem_of, solve_reduced
from torchest.filters.failures import blank
from torchest.filters.linear.kalman_filter import filter_solution
from torchest.filters.linear.precision import finalise, of_sensors
from torchest.filters.linear.preparation import prepare
from torchest.filters.linear.solution import Estimate
from torchest.filters.nonlinear.consistency import reported
from torchest.filters.nonlinear.driver import NonlinearResult, run_nonlinear
from torchest.filters.nonlinear.options import FilterOptions
from torchest.linalg.memory import require_memory
from torchest.linalg.timeline import map_tensors, window
from torchest.models.base import Model
from torchest.models.continuous import as_linear
from torchest.models.descriptor import DescriptorModel
from torchest.models.gaussian import Gaussian
from torchest.models.nonlinear import NonlinearModel
from torchest.models.nonlinear_layout import unpack_columns
from torchest.models.validation.arrays import ArrayLike, follow, whole_number
from torchest.models.validation.labels import labelled
from torchest.models.validation.measurements import read_inputs, read_measurements, read_series


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(OverTime):
    """What `forecast` returns.

    Attributes
    ----------
    state, measurement : Gaussian
        x `(..., steps, n)` and y `(..., steps, m)` after the record's last step. y includes its noise.
    failed : (...)
        Marks the series that held an infinity or diverged. Their means are NaN.
    bias : Gaussian or None
        b `(..., steps, r)`, for a nonlinear model that has one.
    inconsistent : (...) or None
        For a nonlinear model, as in `NonlinearResult`.

    Examples
    --------
    >>> import torchest as te
    >>> te.forecast(te.LinearModel(A=1, C=1, Q=2, R=1), [5], steps=1).measurement.std.numpy().round(3)
    array([[2.]])
    """

    state: Gaussian
    measurement: Gaussian
    failed: Tensor
    bias: Gaussian | None = None
    inconsistent: Tensor | None = None


@labelled
def forecast(
    model: Model,
    y: ArrayLike,
    u: ArrayLike = None,
    *,
    steps: int,
    method: str = "extended",
    alpha: float = 1.0,
    beta: float = 2.0,
    kappa: float = 0.0,
    bias_variance: ArrayLike = 0.0,
) -> Forecast:
    """Predict the states and the measurements that follow a record.

    Parameters
    ----------
    model : LinearModel, ContinuousModel, DescriptorModel or NonlinearModel
    y : (..., T, m)
        The measurements, with NaN for gaps. They decide the device and the dtype.
    u : (..., T + steps, q), optional
        The inputs, future ones included. `PerStep` matrices cover the future too.
    steps : int
        How many steps to predict.
    method : "extended", "unscented" or "quadrature"
        The filter for a nonlinear model. For the other models all are exact, and the same.
    alpha, beta, kappa, bias_variance
        As in `unscented_kalman_filter`. The first three need `method="unscented"`.

    Returns
    -------
    Forecast
        `.state`, `.measurement`, `.failed` and `.bias`, in the model's units.

    Examples
    --------
    >>> import torchest as te
    >>> trend = te.LinearModel(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=0.01, R=1)
    >>> te.forecast(trend, [1, 2, 3], steps=2).measurement.mean[:, 0].numpy().round(3)
    array([4., 5.])

    References
    ----------
    Durbin and Koopman, Time Series Analysis by State Space Methods, 2012.
    """
    options = FilterOptions(method, alpha, beta, kappa, bias_variance)
    model = model if isinstance(model, DescriptorModel | NonlinearModel) else as_linear(model, "forecast")
    steps = whole_number("steps", steps, 1)
    y = read_series("y", y, model.sensors, "sensors")
    total, inputs = y.shape[-2] + steps, None if isinstance(model, NonlinearModel) else model.inputs
    model._require_steps(total, "the record and the forecast together have")
    u = read_inputs(u, inputs, total, "steps of the record and the forecast")
    needed = 16 * math.prod(y.shape[:-2]) * total * (model.states + 2 * model.sensors)
    require_memory(needed, y.device, f"A forecast of {steps:,} steps", "Give fewer steps or series")
    ahead = slice(total - steps, total)
    y = torch.cat([y, y.new_full((*y.shape[:-2], steps, model.sensors), math.nan)], -2)
    if isinstance(model, NonlinearModel):
        return _nonlinear_forecast(model, y, u, ahead, options)
    options.read(model)
    if isinstance(model, DescriptorModel):
        reduced = reduce_descriptor(model, read_measurements(model, y, u))
        reduced = reduced._replace(outputs=(reduced.outputs[0], reduced.measured))
        solution = solve_reduced(reduced, problem := problem_of(reduced, y.new_empty(0)))
        state, measurement = solution.estimates
    else:
        solution = filter_solution(problem := prepare(model, y, u, "forecast"))
        _, state, (innovation, cov) = solution.estimates
        measurement = Estimate(-innovation, cov)
    state, measurement = map_tensors(Tensor.clone, window((state, measurement), ahead.start, total))
    estimates = state, of_sensors(model, problem, measurement, ahead)
    (states, measurements), _, failed = finalise(problem, solution._replace(estimates=estimates))
    return Forecast(states, measurements, failed)


def _nonlinear_forecast(
    model: NonlinearModel, y: Tensor, u: Tensor | None, ahead: slice, options: FilterOptions
) -> Forecast:
    def future(estimate: Gaussian) -> Gaussian:
        return Gaussian(estimate.mean[..., ahead, :].clone(), estimate.cov[..., ahead, :, :].clone())

    result, measurement = predict_measurements(model, y, u, options)
    state, bias = future(result.state), result.bias and future(result.bias)
    return reported(Forecast(state, future(measurement), result.failed, bias, result.inconsistent))


def predict_measurements(
    model: NonlinearModel, y: Tensor, u: Tensor | None, options: FilterOptions
) -> tuple[NonlinearResult, Gaussian]:
    """The filter's result, and each y[k] given those before it, in gaps too."""
    problem, filter = options.prepare(model, y, u)
    result, found = run_nonlinear(problem, filter, ["expected"])
    expected = blank(unpack_columns(problem.layout, found["expected"]), result.failed)
    if model.v_mean is not None:
        expected = expected + follow(model.v_mean, expected).unsqueeze(-2)
    return result, Gaussian(expected, result.innovation.cov)
