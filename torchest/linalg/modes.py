"""Separates the modes of x[k+1] = A x[k] that decay from those that do not. A is `(..., n, n)`."""

import math

import torch
from torch import Tensor

from torchest.linalg.pencil import eye_like
from torchest.linalg.precise.stationary import stability_margin

# Rounding scatters a repeated root of 1 to both sides: a fourfold one by 1e-4.
_MOST_SCATTER = 1e-3
# The first state that takes this share of the largest part in the lasting modes stands for one of them.
_PIVOT_SHARE = 0.01


def lasting_directions(A: Tensor, eps: float) -> Tensor:
    """U `(..., n, n)`, whose columns span the modes that do not decay. `eps` is the precision of A.

    Each such mode is assigned to one state, whose row of U is that of the identity. The other states' columns
    are zero. So U is a projection, and is diagonal unless a lasting mode drives a state that decays.
    """
    eye, reach = eye_like(A), _reach(A)
    # Without what one group of states passes on to another, the roots are the same and better conditioned.
    groups = A.detach() * (reach & reach.mT)
    sizes, lasting = _roots(groups, eps)
    if lasting.all() or not lasting.any():
        return eye * lasting[..., None]
    slowest = sizes.masked_fill(lasting, 0).amax(-1)
    radius = ((slowest + sizes.masked_fill(~lasting, 1).amin(-1).clamp(max=1)) / 2)[..., None, None]
    doublings = math.ceil(math.log2(40 / max(float((radius[..., 0, 0] - slowest).min()), eps)))
    chosen = _pivots(_outside(groups / radius, doublings), lasting.sum(-1))
    driven = reach & ~chosen[..., :, None] & chosen[..., None, :]
    if not driven.any():
        return eye * chosen[..., None]
    columns = _outside(A / radius, doublings) * chosen[..., None, :]
    square = torch.where(chosen[..., None], columns, eye)
    return torch.where(driven, columns @ torch.linalg.inv_ex(square).inverse, eye * chosen[..., None])


def _reach(A: Tensor) -> Tensor:
    """Whether state j ever affects state i."""
    reach = (A != 0) | eye_like(A).bool()
    for _ in range(A.shape[-1].bit_length()):
        reach = reach.to(A.dtype) @ reach.to(A.dtype) > 0
    return reach


def _roots(A: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """The eigenvalues' magnitudes, and which of them may be 1 or more but for rounding."""
    values, right = torch.linalg.eig(A.cpu())
    left = torch.linalg.inv_ex(right).inverse
    error = 10 * eps * (left.abs() @ A.cpu().abs() * right.abs().mT).sum(-1)
    lasting = values.abs() + error.nan_to_num(1.0).clamp(max=_MOST_SCATTER) >= 1 - stability_margin(eps)
    return values.abs().to(A.device), lasting.to(A.device)


def _outside(A: Tensor, doublings: int) -> Tensor:
    """The projection on the modes outside the unit circle: the limit of `(I + A^k)^-1 A^k` as k doubles."""
    eye = eye_like(A)
    X = eye - torch.linalg.inv_ex(eye + A).inverse
    for _ in range(doublings):
        X = torch.linalg.inv_ex(X @ X + (eye - X) @ (eye - X)).inverse @ X @ X
    return X


def _pivots(projection: Tensor, count: Tensor) -> Tensor:
    """`count` states `(..., n)` that determine its range. Its diagonal does not depend on their units."""
    chosen = torch.zeros_like(projection[..., 0], dtype=torch.bool)
    for found in range(int(count.max())):
        part = projection.diagonal(dim1=-2, dim2=-1).abs() * ~chosen
        enough = part > _PIVOT_SHARE * part.amax(-1, keepdim=True)
        pivot = enough & (enough.cumsum(-1) == 1) & (found < count)[..., None]
        column = projection @ pivot[..., :, None].to(projection.dtype)
        row = pivot[..., None, :].to(projection.dtype) @ projection
        size = (column * pivot[..., None]).sum(-2, keepdim=True)
        projection, chosen = projection - column @ row / size.masked_fill(size == 0, 1), chosen | pivot
    return chosen
