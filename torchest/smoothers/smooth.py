"""The fixed-interval state smoother."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchest.filters.failures import warn
from torchest.filters.linear.diffuse import add_diffuse_part
from torchest.filters.linear.forward import forward_pass
from torchest.filters.linear.likelihood import assess
from torchest.filters.linear.problem import LinearSystem, prepare
from torchest.filters.linear.rounding import least_ratio
from torchest.filters.updates import Update
from torchest.linalg.small import diagonal, product, subtract_product, transpose
from torchest.linalg.timeline import TIME, Outputs
from torchest.models.gaussian import Gaussian
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import ArrayLike
from torchest.smoothers.backward import (
    backward_covariances,
    backward_means,
    reduce_covariance,
    step_back,
    step_back_covariance,
)


@dataclass(frozen=True, eq=False)
class SmootherResult:
    """x[k] given the whole record. `log_likelihood` and `failed` have the batch shape."""

    state: Gaussian
    log_likelihood: Tensor
    failed: Tensor


def smooth(model: LinearModel, y: ArrayLike, u: ArrayLike = None) -> SmootherResult:
    """Estimate each state from the whole record.

    y is `(..., T, m)` with NaN for gaps, and u is `(..., T, q)`. The state is `(..., T, n)`, on y's device,
    in its dtype and in the model's units, and is differentiable with respect to the model and the data.
    """
    problem = prepare(model, y, u, "smooth")
    forward = forward_pass(problem)
    log_likelihood, failed = assess(forward)
    mean = backward_means(_mean_step, forward, forward.means.z, add_to=forward.means.filtered)
    cov = backward_covariances(_covariance_step, forward)
    if forward.sensitivity is not None and forward.posterior is not None:
        sensitivity = backward_means(
            _mean_step, forward, forward.sensitivity.z, add_to=forward.sensitivity.filtered
        )
        mean, cov = add_diffuse_part(mean, cov, sensitivity, forward.posterior)
    if not problem.system.exact:
        _warn_of_cancellation(forward.update.cov, cov)
    return SmootherResult(problem.estimate(mean, cov, failed), log_likelihood, failed)


def _mean_step(r: Tensor, z: Tensor, at: tuple[LinearSystem, Update]) -> tuple[Tensor, Outputs]:
    system, update = at
    correction = product(update.cov, product(transpose(system.A), r))
    if system.GS is not None:
        correction = subtract_product(
            correction, update.U, product(update.W, product(transpose(system.GS), r))
        )
    return step_back(r, z, system, update)[0], (correction,)


def _covariance_step(N: Tensor, at: tuple[LinearSystem, Update]) -> tuple[Tensor, Outputs]:
    system, update = at
    D = product(update.cov, transpose(system.A))
    if system.GS is not None:
        D = subtract_product(D, update.U, product(update.W, transpose(system.GS)))
    return step_back_covariance(N, at), (reduce_covariance(update.cov, D, N),)


@torch.no_grad()
def _warn_of_cancellation(filtered: Tensor, smoothed: Tensor) -> None:
    """The smoothed variance is a difference, which has no digits left if it is far below the filtered one."""
    before = diagonal(filtered)
    after = diagonal(smoothed[:, :, : filtered.shape[TIME]])
    if (after < least_ratio(after.dtype) * before).any():
        cure = (
            "Pass the data as float64, or use"
            if after.dtype == torch.float32
            else "Even float64 is too short: use"
        )
        warn(
            "Some smoothed variances are so far below the filtered ones that rounding has spoilt them. "
            f"{cure} smooth_two_filter, which subtracts nothing."
        )
