"""Folds one more sensor into a smoothed estimate, after Pan's recursive update."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.errors import InputError
from torchest.filters.failures import blank, warn
from torchest.filters.linear.forward import forward_pass
from torchest.filters.linear.likelihood import assess
from torchest.filters.linear.problem import LinearProblem, lay_out
from torchest.filters.linear.start import MODEST
from torchest.linalg.small import diagonal, identity
from torchest.models.gaussian import Gaussian
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import ArrayLike, as_tensor, common_batch, follow
from torchest.models.validation.covariances import joint_covariance
from torchest.models.validation.matrices import multiply
from torchest.models.validation.measurements import Measurements, matrices_like, read_measurements
from torchest.smoothers.two_filter.error_model import ErrorModel
from torchest.smoothers.two_filter.information import backward_information
from torchest.smoothers.two_filter.smooth_two_filter import TwoFilterResult, combine_filters


@dataclass(frozen=True, eq=False)
class ChannelResult:
    """x[k] given the whole records of all channels so far. `failed` has the batch shape."""

    state: Gaussian
    failed: Tensor
    _error: ErrorModel = field(repr=False)


def add_channel(
    smoothed: TwoFilterResult | ChannelResult, y: ArrayLike, *, C: ArrayLike, R: ArrayLike
) -> ChannelResult:
    """Update a result of `smooth_two_filter` or `add_channel` with the record of a sensor `y = C x + v`.

    y is `(..., T, m)` on the same steps, with NaN for gaps. C `(..., m, n)` and R `(..., m, m)` may be
    `PerStep`. v must be independent of all earlier noises. The earlier data are not needed, and the result
    keeps the device and dtype of `smoothed`.
    """
    if not isinstance(smoothed, TwoFilterResult | ChannelResult):
        raise InputError(
            "add_channel takes a result of smooth_two_filter or add_channel as its first argument, "
            f"but got a {type(smoothed).__name__}."
        )
    if smoothed._error.spoilt:
        warn(
            "The earlier record starts with a gap so long that rounding spoils the new channel. "
            "Start from the sensor that begins first, or give a finite P0."
        )
    state = smoothed.state.mean.masked_fill(smoothed.failed[..., None, None], 0)
    *batch, steps, states = state.shape
    sensor = LinearModel(A=torch.eye(states, device="cpu"), C=C, Q=0, R=R)
    record = read_measurements(sensor, follow(as_tensor("y", y), state), None)
    if record.steps != steps:
        raise InputError(
            f"y must have one row for each of the {steps} smoothed steps, but has {record.steps}. "
            "Mark the steps without a measurement with NaN."
        )
    at = matrices_like(sensor, state)
    both = common_batch({"the smoothed state": tuple(batch), "the channel": record.batch})
    residual = replace(record, y=record.y - multiply(at["C"], state), batch=both)
    problem = _problem_on_error(smoothed._error, at["C"], at["R"], residual)
    forward = forward_pass(problem, predictions=True)
    failed = assess(forward)[1] | smoothed.failed
    mean, cov, error = combine_filters(forward, backward_information(forward))
    estimate = problem.estimate(mean, cov, failed)
    return ChannelResult(Gaussian(blank(state + estimate.mean, failed), estimate.cov), failed, error)


def _problem_on_error(error: ErrorModel, C: Tensor, R: Tensor, record: Measurements) -> LinearProblem:
    matrices = {**error.matrices, "C": C, "R": R}
    if "C" in error.matrices:
        earlier_C = error.matrices["C"]
        matrices["C"] = _join(earlier_C.mT, C.mT).mT
        matrices["R"] = joint_covariance(error.matrices["R"], R, None)
        if "S" in matrices:
            matrices["S"] = pad(matrices["S"], (0, C.shape[-2]))
        zeros = C.new_zeros(record.steps, earlier_C.shape[-2])
        seen = [
            torch.ones(y.shape[-2:], dtype=torch.bool, device=y.device) if observed is None else observed
            for y, observed in [(zeros, error.observed), (record.y, record.observed)]
        ]
        record = replace(record, y=_join(zeros, record.y), observed=_join(*seen))
    problem = lay_out(matrices, None, error.start, record)
    start = problem.start
    if isinstance(error.start, Tensor) or start.information is None:
        return problem
    # A state that no earlier sensor saw has had no scale for the modest part of its start until now.
    unseen = (diagonal(start.information) == 0).to(start.cov.device)
    modest = identity(len(unseen), start.cov) * (MODEST * problem.scale * unseen)
    return replace(problem, start=start._replace(cov=start.cov + modest))


def _join(left: Tensor, right: Tensor) -> Tensor:
    """Side by side, with all other axes broadcast."""
    lead = np.broadcast_shapes(left.shape[:-1], right.shape[:-1])
    return torch.cat([left.expand(*lead, -1), right.expand(*lead, -1)], -1)
