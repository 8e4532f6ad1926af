"""Estimates the diffuse part d of the start, and adds its effect to any estimate (de Jong's method).

The sensitivity of an estimate is how its mean changes with d: the same recursion, run on zero data from the
columns of the start's basis.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchest.linalg.routes import eigh
from torchest.linalg.small import (
    batch_first,
    batch_last,
    diagonal,
    identity,
    product,
    transpose,
    whitener,
)
from torchest.linalg.timeline import TIME, add_to_head, stretch, totals_so_far


class Posterior(NamedTuple):
    """What is known of d, at each step or (with one step) in the end.

    Its covariance is `root' root`, apart from directions about which nothing is known. These are the
    `unobserved` entries of d, and the orthonormal columns of `unobservable`, in multiples of `unit`.
    """

    mean: Tensor
    root: Tensor
    information: Tensor
    unit: Tensor
    unobserved: Tensor
    unobservable: Tensor
    tolerance: float

    def condition(self) -> Tensor:
        """Of the information over the directions that are known, in the best units."""
        return (self.root.detach() / transpose(self.unit)).square().sum((0, 1), keepdim=True)

    def log_determinant(self) -> Tensor:
        """Of the information, over the directions that are known."""
        scaled = self.unobservable * self.unit
        gram = product(transpose(scaled), scaled)
        gram = gram + identity(len(gram), gram) * (diagonal(gram) == 0)
        return torch.logdet(batch_first(gram)) - 2 * diagonal(self.root).log().sum(0, keepdim=True)

    def leak_of(self, sensitivity: Tensor, least: Tensor | float = 0.0) -> Tensor:
        """Each row's square along the unobservable directions, over its largest so far or `least`.

        A row that has decayed keeps the rounding of its earlier size. NaN for a row of zeros.
        """
        scaled = sensitivity.detach() * transpose(self.unit * ~self.unobserved)
        size = scaled.square().sum(1, keepdim=True).cummax(TIME).values.clamp(min=least)
        return product(scaled, self.unobservable).square().sum(1, keepdim=True) / size

    def variance_of(self, sensitivity: Tensor) -> tuple[Tensor, Tensor]:
        """The covariance that d adds to an estimate, and a column that marks its undetermined entries."""
        spread = product(sensitivity, transpose(self.root))
        unknown = ((sensitivity != 0) & transpose(self.unobserved)).any(1, keepdim=True)
        if self.unobservable.any():
            unknown = unknown | (self.leak_of(sensitivity) > self.tolerance)
        return product(spread, transpose(spread)), unknown


def infer(information: Tensor, score: Tensor) -> Posterior:
    """Solve `information d = score`."""
    size = len(information)
    tolerance = size * 512 * torch.finfo(information.dtype).eps
    strength = diagonal(information.detach())
    unobserved = strength <= 0
    unit = strength.masked_fill(unobserved, 1).rsqrt()
    correlation = information * unit * transpose(unit) + identity(size, unit) * unobserved
    unobservable = torch.zeros_like(correlation)
    # The trace of the inverse bounds the least eigenvalue, so only a few matrices need an eigensolver.
    nearly_singular = ~(whitener(correlation.detach()).square().sum((0, 1)) < 1 / tolerance)
    if nearly_singular.any():
        values, vectors = eigh(batch_first(correlation.detach())[nearly_singular].nan_to_num(0, 0, 0))
        unobservable[:, :, nearly_singular] = batch_last(vectors * (values <= tolerance).unsqueeze(-2))
        correlation = correlation + product(unobservable, transpose(unobservable))
    root = whitener(correlation) * transpose(unit)
    mean = product(transpose(root), product(root, score))
    return Posterior(mean, root, information, unit, unobserved, unobservable, tolerance)


def evidence(z: Tensor, sensitivity: Tensor) -> tuple[Tensor, Tensor]:
    """The information and the score that each step's whitened innovation gives about d."""
    data = z[:, :, : sensitivity.shape[TIME]]
    return product(transpose(sensitivity), sensitivity), -product(transpose(sensitivity), data)


def final_posterior(prior: Tensor, z: Tensor, sensitivity: Tensor) -> Posterior:
    """Given the whole record."""
    information = torch.einsum("mitg,mjtg->ijg", sensitivity, sensitivity).unsqueeze(TIME)
    data = z[:, :, : sensitivity.shape[TIME]]
    score = -torch.einsum("mitg,mjtg->ijg", sensitivity, data).unsqueeze(TIME)
    return infer(prior + information, score)


def running_posterior(prior: Tensor, z: Tensor, sensitivity: Tensor) -> Posterior:
    """Entry k is given the first k measurements, from none to as many as the sensitivity is long."""
    information, score = evidence(z, sensitivity)
    return infer(prior + totals_so_far(information), totals_so_far(score))


def add_diffuse_part(
    mean: Tensor, cov: Tensor, sensitivity: Tensor, posterior: Posterior, *, is_noise: bool = False
) -> tuple[Tensor, Tensor]:
    """The estimate with the effect of d. The caller gives up `mean` and `cov`.

    The sensitivity may be shorter than the record: after it, d has no effect. Noise has a proper prior, so it
    is never undetermined.
    """
    length, steps = sensitivity.shape[TIME], mean.shape[TIME]
    extra, unknown = posterior.variance_of(sensitivity)
    unknown = unknown | (diagonal(extra.detach()) > torch.finfo(cov.dtype).max)
    extra = extra if cov.shape[1] > 1 else diagonal(extra)
    mean = add_to_head(mean, product(sensitivity, posterior.mean))
    cov = add_to_head(stretch(cov, max(cov.shape[TIME], min(length + 1, steps))), extra)
    if is_noise or not unknown.any():
        return mean, cov
    return mean, torch.cat([mark_unknown(cov[:, :, :length], unknown), cov[:, :, length:]], TIME)


def mark_unknown(cov: Tensor, unknown: Tensor) -> Tensor:
    """`inf` for the variance of each entry in the column `unknown`, and zero for its covariances."""
    if cov.shape[1] == 1:
        return torch.where(unknown, math.inf, cov)
    marks = torch.where(unknown & (identity(len(cov), cov) > 0), math.inf, 0.0).to(cov.dtype)
    return torch.where(unknown | transpose(unknown), marks, cov)
