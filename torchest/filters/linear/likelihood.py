"""The log-likelihood of a forward pass, and the check for series that failed in it."""

import math

import torch
from torch import Tensor

from torchest.filters.failures import blank, flag_failures, name_series, warn
from torchest.filters.linear.forward import ForwardPass
from torchest.filters.linear.rounding import warn_of_rounding
from torchest.linalg.small import diagonal, precise, product, subtract_product, transpose
from torchest.linalg.timeline import TIME, sum_over_time, window
from torchest.models.validation.arrays import follow


def assess(forward: ForwardPass) -> tuple[Tensor, Tensor]:
    """The log-likelihood and the failed series, in the batch shape. Call it before the means are changed."""
    problem = forward.problem
    log_likelihood = problem.layout.unpack_numbers(_log_likelihood(forward))
    last = forward.means.filtered[:, :, -1:].detach().sum(0, keepdim=True)
    last = last + forward.update.cov[:, :, -1:].detach().sum((0, 1), keepdim=True)
    diverged = ~(log_likelihood.isfinite() & problem.layout.unpack_numbers(last.isfinite()))
    failed = flag_failures(diverged, problem.record.corrupt)
    warn_of_rounding(problem.system, forward.update, problem.signal)
    if problem.system.exact:
        impossible = problem.layout.unpack_numbers(_contradicts_model(forward)) & ~failed
        if impossible.any():
            warn(
                f"{name_series(impossible)} had a measurement that differs from what the model fixes "
                "exactly. It was ignored, and the log-likelihood is -inf. Give that sensor some noise in R."
            )
            log_likelihood = log_likelihood.masked_fill(impossible, -math.inf)
    return blank(log_likelihood, failed), failed


def _log_likelihood(forward: ForwardPass) -> Tensor:
    """For an unknown start, the limit of `log p(y) + (d / 2) log k` as d variances k grow without bound."""
    weights = diagonal(forward.update.W)
    unused = weights == 0
    terms = (weights.masked_fill(unused, 1).log() - math.log(2 * math.pi) / 2).masked_fill(unused, 0)
    normaliser = sum_over_time(terms, forward.problem.steps).sum(0, keepdim=True)
    z, posterior, prior = forward.means.z, forward.posterior, forward.prior
    if forward.sensitivity is None or posterior is None or prior is None:
        return normaliser - _sum_of_squares(z) / 2
    # Residuals first and squares second: a start far from x0 would otherwise cancel every digit.
    steps = forward.sensitivity.z.shape[TIME]
    residuals = precise(z[:, :, :steps]) + product(precise(forward.sensitivity.z), posterior.mean)
    surprise = (posterior.mean * product(prior, posterior.mean)).sum(0, keepdim=True)
    head = _sum_of_squares(residuals) + surprise + posterior.log_determinant() - 2 * forward.log_volume
    return normaliser - (follow(head, z) + _sum_of_squares(z[:, :, steps:])) / 2


def _sum_of_squares(z: Tensor) -> Tensor:
    if z.requires_grad or z.dtype != torch.float64:
        return z.square().sum((0, TIME), keepdim=True)
    return torch.linalg.vector_norm(z, dim=(0, TIME), keepdim=True).square()  # Needs no temporary.


@torch.no_grad()
def _contradicts_model(forward: ForwardPass) -> Tensor:
    """Did a measurement that was skipped as exactly known differ from its known value?"""
    problem, means = forward.problem, forward.means
    system, update = window((problem.system, forward.update), 0, problem.steps)
    skipped = diagonal(update.W) == 0
    if system.observed is not None:
        skipped = skipped & system.observed
    if not skipped.any():
        return skipped.new_zeros(1, 1, 1, 1)
    y = problem.signal[: len(system.C)]
    noise = product(system.R, product(transpose(update.W), means.z))
    misfit = subtract_product(y - noise, system.C, means.filtered).abs()
    size = (y.abs() + product(system.C.abs(), means.filtered.abs())).amax(TIME, keepdim=True)
    return (skipped & (misfit > 16 * torch.finfo(y.dtype).eps ** 0.5 * size)).any((0, TIME), keepdim=True)
