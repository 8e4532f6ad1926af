"""Gradients at a singular covariance. Matrices are `(rows, cols, time, groups)`.

A method that works with a factor of the covariance has no column for a variance of zero, and so finds no
gradient for it. The one-sided derivative is the limit of the gradient from inside, where all variances are
positive. So such a method takes its values from the given covariance, and that gradient from a second run.
"""

import torch
from torch import Tensor

from torchest.linalg.small import diagonal, identity, product, rounding_floor, square_root, transpose
from torchest.linalg.timeline import aligned, needs_gradient

# Of a variance that just matters. It balances the rounding of a factor against the distance moved.
_INSIDE = 1e-10


def lost_by_factor(cov: Tensor) -> Tensor | None:
    """Zeros that carry the gradient which a factor would lose. None if it loses none."""
    if not needs_gradient(cov) or not (dropped := diagonal(root := square_root(cov)) == 0).any():
        return None
    rest, zero = (cov - product(root, transpose(root))) * (dropped & transpose(dropped)), diagonal(cov) == 0
    rest = torch.where(zero | transpose(zero), cov, rest)
    return rest - rest.detach()


def just_inside(cov: Tensor, scale: Tensor) -> Tensor:
    """With its zero pivots raised. The column `scale` has the least variances that would matter."""
    cov, scale = aligned((cov, scale))
    rise = _INSIDE * torch.where(scale > 0, scale, 1.0) + 1e3 * rounding_floor(diagonal(cov))
    return cov + identity(len(cov), cov) * (rise * (diagonal(square_root(cov.detach())) == 0)).detach()


def with_gradient_of(values: Tensor, near: Tensor) -> Tensor:
    """The values, with the gradient of `near` added to their own."""
    if not near.requires_grad:
        return values
    values, near = aligned((values, near.nan_to_num(0.0, 0.0, 0.0)))
    return values + (near - near.detach())
