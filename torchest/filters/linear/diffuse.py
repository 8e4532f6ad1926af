"""Estimates the diffuse part d of the start, and adds its effect to any estimate (de Jong's method).

The sensitivity of an estimate is how its mean changes with d: the same recursion, run on zero data from the
columns of the start's basis. The small least-squares problem for d is solved in float64.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchest.linalg.small import (
    diagonal,
    from_lanes,
    identity,
    precise,
    product,
    square_root,
    to_lanes,
    transpose,
    whitener,
)
from torchest.linalg.timeline import TIME, add_to_head, stretch, totals_so_far
from torchest.models.validation.arrays import follow

_DELICATE = 1e6


class Posterior(NamedTuple):
    """What is known of d, at each step or (with one step) in the end.

    Its covariance is `root' root`, apart from directions about which nothing is known. These are the
    `unseen` entries of d, and the orthonormal columns of `blind`, which are in multiples of `unit`.
    """

    mean: Tensor
    root: Tensor
    information: Tensor
    unit: Tensor
    unseen: Tensor
    blind: Tensor
    tolerance: float

    def is_partial(self) -> Tensor:
        """Per lane: is some direction unknown?"""
        return self.unseen.any(0, keepdim=True) | self.blind.any((0, 1), keepdim=True)

    def is_delicate(self) -> Tensor:
        """Per lane: is the information so ill-conditioned that solving with it costs digits?"""
        condition = (self.root.detach() / transpose(self.unit)).square().sum((0, 1), keepdim=True)
        return (condition > _DELICATE) | self.blind.any((0, 1), keepdim=True)

    def log_determinant(self) -> Tensor:
        """Of the information, over the directions that are known."""
        scaled = self.blind * self.unit
        gram = product(transpose(scaled), scaled)
        gram = gram + identity(len(gram), gram) * (diagonal(gram) == 0)
        return torch.logdet(from_lanes(gram)) - 2 * diagonal(self.root).log().sum(0, keepdim=True)

    def variance_of(self, sensitivity: Tensor) -> tuple[Tensor, Tensor]:
        """The covariance that d adds to an estimate, and a column that marks its undetermined entries."""
        spread = product(sensitivity, transpose(self.root))
        scaled = sensitivity.detach() * transpose(self.unit * ~self.unseen)
        leak = product(scaled, self.blind).square().sum(1, keepdim=True)
        unknown = leak > self.tolerance * scaled.square().sum(1, keepdim=True)
        unknown = unknown | ((sensitivity != 0) & transpose(self.unseen)).any(1, keepdim=True)
        return product(spread, transpose(spread)), unknown


def infer(information: Tensor, score: Tensor, dtype: torch.dtype, *, squared: bool = True) -> Posterior:
    """Solve `information d = score`, both in float64.

    `dtype` is that of the sensitivities whose squares make up the information, or else its own.
    """
    size = len(information)
    tolerance = size * max(
        512 * torch.finfo(torch.float64).eps, (64 * torch.finfo(dtype).eps) ** (1 + squared)
    )
    strength = diagonal(information.detach())
    unseen = strength <= 0
    unit = strength.masked_fill(unseen, 1).rsqrt()
    correlation = information * unit * transpose(unit) + identity(size, unit) * unseen
    blind = torch.zeros_like(correlation)
    # The trace of the inverse bounds the least eigenvalue, so only a few matrices need an eigensolver.
    doubtful = ~(whitener(correlation.detach()).square().sum((0, 1)) < 1 / tolerance)
    if doubtful.any():
        values, vectors = torch.linalg.eigh(from_lanes(correlation.detach())[doubtful].nan_to_num(0, 0, 0))
        blind[:, :, doubtful] = to_lanes(vectors * (values <= tolerance).unsqueeze(-2))
        correlation = correlation + product(blind, transpose(blind))
    root = whitener(correlation) * transpose(unit)
    mean = product(transpose(root), product(root, score))
    return Posterior(mean, root, information, unit, unseen, blind, tolerance)


@torch.no_grad()
def better_coordinates(prior: Tensor, z_sensitivity: Tensor) -> Tensor | None:
    """A triangular T that makes the information about `T^-1 d` the identity, found without squaring.

    T is the identity for a group that has no need of it, or of which a direction is unknown: rounding
    would pass for information there. None if that is so for every group.
    """
    sensitivity = precise(z_sensitivity)
    information = torch.einsum("mitg,mjtg->ijg", sensitivity, sensitivity).unsqueeze(TIME)
    flat = diagonal(prior) == 0
    whole, least = (
        infer(prior + part, information[:, :1], z_sensitivity.dtype)
        for part in (information, information * (flat & transpose(flat)))
    )
    needed = whole.is_delicate() & ~least.blind.any((0, 1), keepdim=True)
    needed = needed & information.isfinite().all((0, 1), keepdim=True)
    if not needed.any():
        return None
    eye = identity(len(prior), prior)
    rows = [
        sensitivity.movedim(TIME, 0).flatten(0, 1).unsqueeze(TIME),
        transpose(square_root(prior)) + eye * whole.unseen,
    ]
    factor = torch.linalg.qr(from_lanes(torch.cat(rows)), mode="r").R
    inverse = torch.linalg.solve_triangular(factor, from_lanes(eye), upper=True)
    return torch.where(needed, to_lanes(inverse), eye)


def evidence(z: Tensor, z_sensitivity: Tensor) -> tuple[Tensor, Tensor]:
    """The information and the score that each step's whitened innovation gives about d."""
    sensitivity = precise(z_sensitivity)
    data = precise(z[:, :, : sensitivity.shape[TIME]])
    return product(transpose(sensitivity), sensitivity), -product(transpose(sensitivity), data)


def final_posterior(prior: Tensor, z: Tensor, z_sensitivity: Tensor) -> Posterior:
    """Given the whole record."""
    sensitivity = precise(z_sensitivity)
    information = torch.einsum("mitg,mjtg->ijg", sensitivity, sensitivity).unsqueeze(TIME)
    data = precise(z[:, :, : sensitivity.shape[TIME]])
    score = -torch.einsum("mitg,mjtg->ijg", sensitivity, data).unsqueeze(TIME)
    return infer(precise(prior) + information, score, z.dtype)


def running_posterior(prior: Tensor, z: Tensor, z_sensitivity: Tensor) -> Posterior:
    """Entry k is given the first k measurements, from none to as many as the sensitivity is long."""
    information, score = evidence(z, z_sensitivity)
    return infer(precise(prior) + totals_so_far(information), totals_so_far(score), z.dtype)


def add_diffuse_part(
    mean: Tensor, cov: Tensor, sensitivity: Tensor, posterior: Posterior, *, is_noise: bool = False
) -> tuple[Tensor, Tensor]:
    """The estimate with the effect of d. The caller gives up `mean` and `cov`.

    The sensitivity may be shorter than the record: after it, d has no effect. Noise has a proper prior, so it
    is never undetermined.
    """
    sensitivity = precise(sensitivity)
    length, steps = sensitivity.shape[TIME], mean.shape[TIME]
    extra, unknown = posterior.variance_of(sensitivity)
    unknown = unknown | (diagonal(extra.detach()) > torch.finfo(cov.dtype).max)
    mean = add_to_head(mean, follow(product(sensitivity, posterior.mean), mean))
    cov = add_to_head(stretch(cov, max(cov.shape[TIME], min(length + 1, steps))), follow(extra, cov))
    if is_noise or not unknown.any():
        return mean, cov
    unknown = unknown.to(cov.device)
    marks = torch.where(unknown & (identity(len(cov), cov) > 0), math.inf, 0.0).to(cov.dtype)
    head = torch.where(unknown | transpose(unknown), marks, cov[:, :, :length])
    return mean, torch.cat([head, cov[:, :, length:]], TIME)
