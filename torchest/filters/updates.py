"""The one measurement update and the one time update that every filter uses.

Matrices are `(rows, cols, *lanes)`, and means are columns. The updates work on the whitened innovation
z = W e, whose covariance is the identity: a missing entry is then a zero row of W, and no R^-1 is needed.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchest.linalg.small import (
    add_product,
    diagonal,
    product,
    rounding_floor,
    sandwich,
    subtract_product,
    symmetrize,
    transpose,
    whitener,
)


class Update(NamedTuple):
    """The filtered covariance, the gain U = cov(x, z) on the whitened innovation, and the whitener W."""

    cov: Tensor
    U: Tensor
    W: Tensor


def measurement_update(
    P: Tensor, C: Tensor, R: Tensor, observed: Tensor | None = None, noise_free: bool = False
) -> tuple[Update, Tensor]:
    """Condition the covariance P on y = C x + v. Also returns the innovation covariance.

    `observed` is a boolean column. Set `noise_free` if R may be singular: a measurement that is already known
    exactly is then skipped, and a state that becomes known exactly gets a variance of exactly zero.
    """
    CP = product(C, P)
    innovation_cov = add_product(R, CP, transpose(C))
    floor = None
    if noise_free:
        deviation = diagonal(P.detach()).abs().sqrt()
        floor = rounding_floor(product(C.abs(), deviation).square() + diagonal(R))
    W = whitener(innovation_cov, observed, floor)
    Ut = product(W, CP)
    U = transpose(Ut)
    cov = subtract_product(P, U, Ut)
    # Joseph's form, as a correction that is zero but for the digits which the line above cancelled.
    Kt = product(transpose(W), Ut)
    cov = symmetrize(subtract_product(cov, transpose(Kt), subtract_product(product(C, cov), R, Kt)))
    if noise_free:
        known = diagonal(cov) <= rounding_floor(diagonal(P))
        cov = cov - torch.where(known | transpose(known), cov.detach(), 0.0)
    return Update(cov, U, W), innovation_cov


def time_update(update: Update, A: Tensor, GQG: Tensor, GS: Tensor | None = None) -> Tensor:
    """The covariance of the next prediction. With GS = G S, the innovation also reveals part of the noise."""
    P = sandwich(A, update.cov, GQG)
    if GS is None:
        return P
    correlated = product(GS, transpose(update.W))
    overlap = torch.add(correlated, product(A, update.U), alpha=2)
    return symmetrize(subtract_product(P, overlap, transpose(correlated)))


def correct_mean(mean: Tensor, innovation: Tensor, update: Update) -> tuple[Tensor, Tensor]:
    """The filtered mean and the whitened innovation. The innovation must be finite, in gaps too."""
    z = product(update.W, innovation)
    return add_product(mean, update.U, z), z


def add_correlated_noise(mean: Tensor, z: Tensor, update: Update, GS: Tensor | None) -> Tensor:
    """Add to a predicted mean the estimate of G w that the last whitened innovation gives."""
    return mean if GS is None else add_product(mean, GS, product(transpose(update.W), z))


def error_dynamics(update: Update, A: Tensor, C: Tensor, GS: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """The closed loop L = A - K H of the prediction error, the predictor gain K on z, and H = W C."""
    K = product(A, update.U)
    if GS is not None:
        K = add_product(K, GS, transpose(update.W))
    H = product(update.W, C)
    return subtract_product(A, K, H), K, H
