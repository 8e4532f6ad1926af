"""The log-likelihood of a forward pass. Results are `(1, series, 1, groups)`."""

import math

import torch
from torch import Tensor

from torchest.filters.linear.forward import ForwardPass
from torchest.linalg.small import add_product, diagonal, product
from torchest.linalg.timeline import TIME, sum_over_time

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def log_likelihood_of(forward: ForwardPass, squared_innovations: Tensor | None = None) -> Tensor:
    """For an unknown start, the limit of `log p(y) + (d / 2) log k` as d variances k grow without bound."""
    normaliser = sum_over_time(log_normaliser(forward.update.W), forward.problem.steps)
    if forward.posterior is not None:
        normaliser = normaliser - forward.posterior.log_determinant() / 2
    return (
        normaliser
        - (squared_innovations_of(forward) if squared_innovations is None else squared_innovations) / 2
    )


def log_normaliser(W: Tensor) -> Tensor:
    """Of one step's Gaussian density, over the sensors in use."""
    weights = diagonal(W)
    return (
        torch.where(weights == 0, math.exp(LOG_ROOT_TWO_PI), weights)
        .log()
        .sub(LOG_ROOT_TWO_PI)
        .sum(0, keepdim=True)
    )


def squared_innovations_of(forward: ForwardPass) -> Tensor:
    """The sum of the squared whitened innovations, after the diffuse part is fitted."""
    z, posterior, prior = forward.means.z, forward.posterior, forward.problem.start.information
    if forward.sensitivity is None or posterior is None or prior is None:
        return _sum_of_squares(z)
    # Residuals first and squares second: a start far from x0 would otherwise cancel every digit.
    steps = forward.sensitivity.z.shape[TIME]
    residuals = add_product(z[:, :, :steps], forward.sensitivity.z, posterior.mean)
    prior_term = (posterior.mean * product(prior, posterior.mean)).sum(0, keepdim=True)
    return _sum_of_squares(residuals) + prior_term + _sum_of_squares(z[:, :, steps:])


def _sum_of_squares(z: Tensor) -> Tensor:
    if z.requires_grad:
        return z.square().sum((0, TIME), keepdim=True)
    return torch.linalg.vector_norm(z, dim=(0, TIME), keepdim=True).square()  # Needs no temporary.
