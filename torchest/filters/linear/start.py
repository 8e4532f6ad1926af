"""Splits the start into a modest covariance and a diffuse part, which is estimated on its own.

x[0] = mean + basis d + error. The recursions see only the error's covariance. Every estimate is linear in
d, so the effect of d is added afterwards (see `diffuse.py`). This makes an unknown start exact, and keeps a
large P0 from cancelling the digits of small variances.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchest.linalg.small import diagonal, from_lanes, identity, product, square_root, transpose
from torchest.linalg.timeline import TIME

# In multiples of `resolution`. A start wider than the first is split. The second is what the recursions
# are left with: above zero, so that exact sensors and unstable states without noise stay regular.
_WIDE, MODEST = 1e2, 1e-3


class Start(NamedTuple):
    """`cov` and `basis` are `(n, n, 1, groups)`. `information` is the prior precision of d, and may be
    singular. Without a diffuse part the last two are None."""

    cov: Tensor
    basis: Tensor | None = None
    information: Tensor | None = None


def resolution(A: Tensor, C: Tensor, GQG: Tensor, R: Tensor) -> Tensor:
    """Roughly the variance to which the first measurement that sees a state fixes it, `(n, 1, 1, groups)`.

    It is zero for a state that no sensor sees. Only its order of magnitude matters, and that it changes
    with the units as a variance does.
    """
    A, reach = (x.detach().abs().amax(TIME, keepdim=True) for x in (A, C))
    process, noise = (diagonal(x.detach()).amin(TIME, keepdim=True) for x in (GQG, R))
    noise = noise + product(reach.square(), process)
    first_reach = reach
    for _ in range(len(A) - 1):
        if (first_reach.amax(0) > 0).all() and (noise > 0).all():
            break
        reach = product(reach, A)
        noise = torch.where(noise > 0, noise, product(reach.square(), process))
        first_reach = torch.where(first_reach.amax(0, keepdim=True) > 0, first_reach, reach)
    finest = transpose((torch.where(noise > 0, noise.sqrt(), math.inf) / first_reach).amin(0, keepdim=True))
    seen = transpose(first_reach.amax(0, keepdim=True)) > 0
    # A state that only noise-free sensors and dynamics touch has no scale, and any will do.
    return finest.square().nan_to_num(1.0, 1.0) * seen


def split_start(P0: Tensor, scale: Tensor) -> Start:
    """P0 is `(n, n, 1, groups)`, with `inf` on the diagonal for unknown states; `scale` is `resolution`."""
    unknown = diagonal(P0).isinf()
    known_cov = P0.masked_fill(P0.isinf(), 0)
    excess = torch.where(scale > 0, diagonal(known_cov.detach()) / scale, 0.0).amax(0, keepdim=True)
    diffuse = excess > _WIDE
    if not (diffuse | unknown).any():
        return Start(known_cov)
    kept = torch.where(diffuse, MODEST / excess, 1.0)
    eye = identity(len(P0), P0)
    root = square_root(known_cov)
    # A variance of zero has no column in the root, so its gradient goes through the modest part.
    dropped = diagonal(root) == 0
    rest = (known_cov - product(root, transpose(root))) * (dropped & transpose(dropped)) * (1 - kept)
    return Start(
        cov=known_cov * kept + eye * (MODEST * scale * unknown) + (rest - rest.detach()),
        basis=root * (1 - kept).sqrt() + eye * unknown,
        information=eye * ~unknown,
    )


@torch.no_grad()
def is_invertible(A: Tensor) -> Tensor:
    """Per group, at every step, by a condition number that does not depend on the states' units."""
    A = from_lanes(A)
    condition = (torch.linalg.inv_ex(A).inverse * A.mT).abs().sum((-2, -1))
    return (condition < torch.finfo(A.dtype).eps ** -0.5).all(0)


def stays_unknown(A: Tensor, start: Start) -> Tensor:
    """Per group: an invertible A keeps a wholly unknown start wholly unknown, however it shrinks a state."""
    if start.information is None or len(start.information) != len(A):
        return A.new_zeros(1, dtype=torch.bool)
    return is_invertible(A) & (start.information == 0).flatten(0, 2).all(0).to(A.device)
