"""Folds one more sensor into a smoothed estimate, after Pan's recursive update."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.errors import InputError
from torchest.filters.failures import blank
from torchest.filters.linear.precision import best_solution, finalise
from torchest.filters.linear.problem import LinearProblem, lay_out
from torchest.filters.linear.rounding import ALLOWED, EPS, largest
from torchest.filters.linear.solution import Estimate, Solution
from torchest.filters.linear.start import FINITE_PART
from torchest.linalg.small import diagonal, identity, precise
from torchest.linalg.timeline import map_tensors
from torchest.models.gaussian import Gaussian
from torchest.models.linear import LinearModel, Prior
from torchest.models.validation.arrays import ArrayLike, as_tensor, common_batch, follow
from torchest.models.validation.covariances import joint_covariance
from torchest.models.validation.labels import labelled
from torchest.models.validation.matrices import multiply
from torchest.models.validation.measurements import Measurements, matrices_like, read_measurements
from torchest.smoothers.linear import smooth_covariance_form
from torchest.smoothers.square_root import smooth_square_root
from torchest.smoothers.two_filter.combination import checked_by_rerun
from torchest.smoothers.two_filter.error_model import ErrorModel, Source, WithErrorModel
from torchest.smoothers.two_filter.smooth_two_filter import TwoFilterResult

# The error model is accurate relative to the earlier deviation. Past this reduction of it, smooth again.
_MOST_NARROWING = 1e3


@dataclass(frozen=True, eq=False, repr=False)
class ChannelResult(WithErrorModel):
    """What `add_channel` returns. It can take a further channel in turn.

    Attributes
    ----------
    state : Gaussian
        x[k], `(..., T, n)`, given the whole records of all channels so far.
    failed : (...)
        Marks the series that held an infinity or diverged. Their means are NaN.

    Examples
    --------
    >>> import torchest as te
    >>> first = te.smooth_two_filter(te.LinearModel(A=1, C=1, Q=0, R=1), [3, 5])
    >>> te.add_channel(first, [6, 6], C=1, R=1).state.std[:, 0].numpy().round(3)
    array([0.5, 0.5])
    """

    state: Gaussian
    failed: Tensor
    _error: ErrorModel = field(repr=False)


@labelled
def add_channel(
    smoothed: TwoFilterResult | ChannelResult, y: ArrayLike, *, C: ArrayLike, R: ArrayLike
) -> ChannelResult:
    """Update a smoothed estimate with another sensor's record, `y = C x + v`.

    The earlier channels are smoothed again only if a sensor is noise-free, or if the update would lose
    digits. A result keeps their records for that.

    Parameters
    ----------
    smoothed : TwoFilterResult or ChannelResult
    y : (..., T, m)
        On the same steps, with NaN for gaps.
    C : (..., m, n)
        The sensor's matrix. It and R may be `PerStep`.
    R : (..., m, m)
        The covariance of v, which must be independent of all earlier noises.

    Returns
    -------
    ChannelResult
        With the device and the dtype of `smoothed`.

    Examples
    --------
    >>> import torchest as te
    >>> first = te.smooth_two_filter(te.LinearModel(A=1, C=1, Q=0, R=1), [3, 5])
    >>> te.add_channel(first, [6, 6], C=1, R=1).state.mean[:, 0].numpy().round(3)
    array([5., 5.])

    References
    ----------
    Pan, A recursive update method of two-filter smoothed estimates.
    Fraser and Potter, The optimum linear smoother as a combination of two optimum linear filters, 1969.
    """
    if not isinstance(smoothed, TwoFilterResult | ChannelResult):
        raise InputError(
            "add_channel takes a result of smooth_two_filter or add_channel as its first argument, "
            f"but got a {type(smoothed).__name__}."
        )
    if smoothed._error.matrices is None and smoothed._error.source is None:
        raise InputError(
            "This result began in torchest 0.1, and takes no channel after an exact one. Smooth again."
        )
    error, like = smoothed._error, smoothed.state.mean.new_empty(0)
    state = precise(smoothed.state.mean) if error.source is None else error.source.mean
    state = state.masked_fill(smoothed.failed.to(state.device)[..., None, None], 0)
    *batch, steps, states = state.shape
    sensor = LinearModel(A=torch.eye(states, device="cpu"), C=C, Q=0, R=R)
    record = read_measurements(sensor, follow(as_tensor("y", y), state), None)
    if record.steps != steps:
        raise InputError(
            f"y must have one row for each of the {steps} smoothed steps, but has {record.steps}. "
            "Mark the steps without a measurement with NaN."
        )
    at = matrices_like(sensor, state, like.dtype)
    record = replace(
        record, batch=common_batch({"the smoothed state": tuple(batch), "the channel": record.batch})
    )
    source = None if error.source is None else _with_channel(error.source, at, record)

    solution, chain = None, ErrorModel(None, None)
    if error.matrices is not None:
        residual = replace(record, y=record.y - multiply(at["C"], state))  # Pan's (3.8)
        problem, itself = _problem_on_error(error, at, residual, like)
        solution, narrower = checked_by_rerun(problem)
        chain = itself or narrower
        solution = _added_to(problem, solution, state, precise(smoothed.state.std), source is not None)
        if error.spoilt:
            solution = solution._replace(ill_conditioned=torch.ones_like(solution.ill_conditioned))
    if source is not None and (solution is None or solution.ill_conditioned.any()):
        problem, chain = lay_out(*source[:3], like), ErrorModel(None, None)
        solution = best_solution(problem, smooth_covariance_form, smooth_square_root, [states])
    assert solution is not None
    (estimate,), _, failed = finalise(problem, solution)
    failed = failed | smoothed.failed
    if source is not None:
        chain = replace(
            chain, source=source._replace(mean=problem.layout.unpack_vectors(solution.estimates[0].mean))
        )
    return ChannelResult(Gaussian(blank(estimate.mean, failed), estimate.cov), failed, chain)


def _added_to(
    problem: LinearProblem, error: Solution, state: Tensor, std: Tensor, can_redo: bool
) -> Solution:
    """Pan's (3.7). The earlier state's rounding must be small beside the new deviation."""
    (estimate,), (before, spread) = error.estimates, map(problem.layout.pack_vectors, (state, std))
    mean, ill_conditioned = estimate.mean + before, error.ill_conditioned
    if can_redo:
        left = (EPS * before.abs() / ALLOWED + spread / _MOST_NARROWING).detach()
        ill_conditioned = ill_conditioned | largest(left > estimate.variance.detach().abs().sqrt())
    return error._replace(estimates=(Estimate(mean, estimate.cov),), ill_conditioned=ill_conditioned)


def _with_channel(source: Source, at: Mapping[str, Tensor], record: Measurements) -> Source:
    matrices, earlier = dict(source.matrices), source.record
    sensors = at["C"].shape[-2]
    matrices["C"] = _join(matrices["C"].mT, at["C"].mT).mT
    matrices["R"] = joint_covariance(matrices["R"], at["R"], None)
    for name, padding in (("S", (0, sensors)), ("D", (0, 0, 0, sensors))):
        if name in matrices:
            matrices[name] = pad(matrices[name], padding)
    seen = [
        torch.ones_like(x.y, dtype=torch.bool) if x.observed is None else x.observed
        for x in (earlier, record)
    ]
    joined = replace(record, y=_join(earlier.y, record.y), u=earlier.u, observed=_join(*seen))
    return source._replace(matrices=matrices, record=joined)


def _problem_on_error(
    error: ErrorModel, at: Mapping[str, Tensor], record: Measurements, like: Tensor
) -> tuple[LinearProblem, ErrorModel | None]:
    """Also the next error model, if that is the model itself and not a chain."""
    assert error.matrices is not None and error.start is not None
    matrices, start = (
        {name: precise(x) for name, x in error.matrices.items()},
        map_tensors(precise, error.start),
    )
    cov = start if isinstance(start, Tensor) else start.cov
    prior, itself = Prior.of(cov.new_zeros(cov.shape[-1]), cov.squeeze(-3)), None
    if "C" in matrices:
        zeros = record.y.new_zeros(record.steps, matrices["C"].shape[-2])
        earlier = Measurements(zeros, None, error.observed, None, ())
        matrices, _, record, _ = _with_channel(Source(matrices, prior, earlier, zeros), at, record)  # type: ignore[assignment]
        itself = ErrorModel(matrices, start, record.observed)
    else:
        matrices |= {"C": at["C"], "R": at["R"]}
    if isinstance(start, Tensor):
        return lay_out(matrices, prior, record, like), itself
    assert start.basis is not None
    problem = lay_out(matrices, prior._replace(unknown=start.basis.squeeze(-3)), record, like)
    start = map_tensors(problem.layout.pack_matrices, start)
    assert start.basis is not None and start.information is not None
    # A state that no earlier sensor saw has had no scale for the finite part of its start until now.
    unseen = ((start.basis != 0) & (diagonal(start.information) == 0).transpose(0, 1)).any(1, keepdim=True)
    finite_part = identity(len(start.cov), start.cov) * (FINITE_PART * problem.scale * unseen)
    return replace(
        problem, start=start._replace(cov=(start.cov + finite_part).expand_as(problem.start.cov))
    ), itself


def _join(left: Tensor, right: Tensor) -> Tensor:
    """Side by side, with all other axes broadcast."""
    lead = np.broadcast_shapes(left.shape[:-1], right.shape[:-1])
    return torch.cat([left.expand(*lead, -1), right.expand(*lead, -1)], -1)
