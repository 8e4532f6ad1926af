"""A nonlinear model about the path of a filter that follows faults, with its bias as further states."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchest.filters.linear.problem import LinearProblem
from torchest.filters.nonlinear.driver import run
from torchest.filters.nonlinear.extended_kalman_filter import extended_kalman_filter
from torchest.filters.nonlinear.gaussian_filter import GaussianFilter
from torchest.filters.nonlinear.kalman_step import Approximation, tangent_of_f, tangent_of_h, with_bias
from torchest.filters.nonlinear.linearized import Moment, Plant, residual
from torchest.filters.nonlinear.options import DEFAULT_OPTIONS
from torchest.filters.nonlinear.separate_bias_filter import separate_bias_filter
from torchest.linalg.jacobian import differentiation
from torchest.linalg.small import precise
from torchest.linalg.timeline import TIME, Outputs
from torchest.models.nonlinear import NonlinearModel
from torchest.models.nonlinear_layout import pack_columns
from torchest.models.validation.arrays import ArrayLike
from torchest.models.validation.measurements import read_measurements
from torchest.smoothers.nonlinear import error_problem


def linearized(model: NonlinearModel, y: ArrayLike, u: ArrayLike) -> tuple[LinearProblem, Tensor]:
    """The problem of the distance from that path, and the series in which the filter failed."""
    found = separate_bias_filter(model, y, u) if model.biases else extended_kalman_filter(model, y, u)
    means = torch.cat([part.mean for part in (found.state, found.bias) if part is not None], -1)
    with differentiation():
        forward = GaussianFilter.of(model, read_measurements(model, y, u, any_inputs=True), DEFAULT_OPTIONS)
        given = forward.problem
        path = pack_columns(given.layout, means)
        # The path is stacked below the measurements, so that each step receives it.
        moments = given.moments._replace(y=torch.cat([given.moments.y.expand(-1, *path.shape[1:]), path]))
        residual, following, *matrices = run(
            replace(given, moments=moments), _tangents, forward.start, forward.how
        )
    signal = torch.cat([residual, following - torch.cat([path[:, :, 1:], following[:, :, -1:]], TIME)])
    problem = error_problem(forward, [signal, *matrices], found.failed)
    start = precise(forward.start[0].unsqueeze(TIME) - path[:, :, :1]).nan_to_num(0)
    return replace(problem, prior=problem.prior._replace(mean=start)), found.failed


def _tangents(carry: Any, at: Moment, plant: Plant, how: Approximation) -> tuple[Any, Outputs]:
    at, point = at._replace(y=at.y[: len(at.R)]), at.y[len(at.R) :]
    sensors, dynamics = tangent_of_h(plant, at, point), tangent_of_f(plant, at, point)
    value, A, GQG, GS = dynamics if how.walk is None else with_bias(dynamics, point, how.walk)
    outputs = residual(plant, at, sensors.value), value, A, sensors.jacobian, sensors.cov, GQG
    return carry, outputs if GS is None else (*outputs, GS)
