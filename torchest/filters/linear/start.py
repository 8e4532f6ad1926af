"""Splits the start into a finite covariance and a diffuse part, which is estimated on its own.

x[0] = mean + basis d + error. The recursions see only the error's covariance. Every estimate is linear in
d, so the effect of d is added afterwards (see `diffuse.py`). This makes an unknown start exact, and keeps a
large P0 from cancelling the digits of small variances.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.linalg.boundary import lost_by_factor
from torchest.linalg.routes import on_host
from torchest.linalg.small import add_product, diagonal, identity, product, square_root, transpose
from torchest.linalg.timeline import TIME

# In multiples of `resolution`. A start wider than the first is split. The second is what the recursions
# are left with: above zero, so that noise-free sensors and noise-free unstable states stay regular.
_WIDE, FINITE_PART = 1e2, 1e-3


class Start(NamedTuple):
    """`cov` and `basis` are `(n, n, 1, groups)`. `information` is the prior precision of d, and may be
    singular. Without a diffuse part the last two are None."""

    cov: Tensor
    basis: Tensor | None = None
    information: Tensor | None = None

    def without_idle_columns(self) -> "Start":
        """Where only some states are unknown, d needs no entries for the others.

        A wide start keeps them all, since rounding decides which columns of its root are zero.
        """
        if self.basis is None or self.information is None or not self.information.any():
            return self
        used = self.basis.any(0, keepdim=True)
        if not used.any() or (used & (self.information != 0)).any():
            return self
        kept = used.flatten(2).any(2)[0].nonzero()[:, 0]
        return Start(self.cov, self.basis[:, kept], self.information[kept][:, kept])


def resolution(A: Tensor, C: Tensor, GQG: Tensor, R: Tensor) -> Tensor:
    """Roughly the variance to which the first measurement that sees a state fixes it, `(n, 1, 1, groups)`.

    It is zero for a state that no sensor sees. Only its order of magnitude matters, and that it changes
    with the units as a variance does.
    """
    A, reach = (x.detach().abs().amax(TIME, keepdim=True) for x in (A, C))
    process, noise = (diagonal(x.detach()).amin(TIME, keepdim=True) for x in (GQG, R))
    device = A.device
    if not A.is_cpu:  # The rest is dozens of calls on a few numbers, and several reads.
        A, reach, process, noise = on_host(A, reach, process, noise)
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
    return (finest.square().nan_to_num(1.0, 1.0) * seen).to(device)


def noise_scales(G: Tensor, C: Tensor, scale: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Columns with the variances of w and of v that just matter, from the states' `resolution`."""
    G, C = (x.detach().abs().amax(TIME, keepdim=True) for x in (G, C))
    return (transpose(reach_of(G, scale)) ** -2 / steps).nan_to_num(posinf=0.0), product(C.square(), scale)


def split_start(known: Tensor, unknown: Tensor | None, scale: Tensor) -> Start:
    """From the fields of a `Prior`, each `(n, cols, 1, groups)`; `scale` is `resolution`."""
    excess = torch.where(scale > 0, diagonal(known.detach()) / scale, 0.0).amax(0, keepdim=True)
    start = Start(known)
    if (wide := excess > _WIDE).any():
        kept, root = torch.where(wide, FINITE_PART / excess, 1.0), square_root(known)
        lost = lost_by_factor(known)
        finite_part = known * kept if lost is None else known * kept + lost * (1 - kept)
        start = Start(finite_part, root * (1 - kept).sqrt(), identity(len(root), root))
    if unknown is None:
        return start
    reach = reach_of(unknown, scale)
    finite_part = unknown.detach() * (math.sqrt(FINITE_PART) / reach.masked_fill(reach == 0, math.inf))
    cov, basis, flat = (
        add_product(start.cov, finite_part, transpose(finite_part)),
        unknown,
        unknown.any(0, keepdim=True),
    )
    if start.basis is not None:
        if start.basis.shape[1] == unknown.shape[1] and not (flat & start.basis.any(0)).any():
            basis = start.basis + unknown
        else:
            basis = torch.cat([part.expand(-1, -1, 1, cov.shape[-1]) for part in (start.basis, unknown)], 1)
            flat = pad(flat, (0, 0, 0, 0, len(known), 0))
    return Start(cov, basis, identity(basis.shape[1], basis) * ~flat)


def reach_of(directions: Tensor, scale: Tensor) -> Tensor:
    """The length of each column, in units of what a first measurement resolves: `(1, cols, 1, groups)`."""
    return torch.where(scale > 0, directions.detach().abs() / scale.sqrt(), 0.0).amax(0, keepdim=True)
