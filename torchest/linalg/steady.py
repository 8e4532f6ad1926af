"""Steady states of the Lyapunov and Riccati recursions, by doubling. Matrices are `(..., rows, cols)`."""

import math

import numpy as np
import torch
from torch import Tensor

from torchest.linalg.scan import RiccatiMap
from torchest.linalg.small import (
    add_product,
    diagonal,
    discrepancy,
    from_lanes,
    product,
    rounding_floor,
    sandwich,
    subtract_product,
    to_lanes,
    transpose,
    whitener,
)

# 2^60 steps: a recursion that has not settled by then has no steady state in float64.
_MOST_DOUBLINGS = 60
_DOUBLINGS_PER_LOOK = 3


def spectral_radius(A: Tensor) -> Tensor:
    """The largest eigenvalue's magnitude, `(...)`; infinite where A is not finite. Carries no gradient."""
    values = A.detach().cpu().double()  # Not every device has a general eigenvalue solver.
    finite = values.isfinite().all(-1).all(-1)
    radius = torch.linalg.eigvals(values.nan_to_num(0.0, 0.0, 0.0)).abs().amax(-1)
    return torch.where(finite, radius, math.inf).to(A.dtype).to(A.device)


def solve_lyapunov(A: Tensor, Q: Tensor) -> Tensor:
    """X with `X = A X A' + Q`, for symmetric Q. NaN where the sum of `A^k Q A'^k` does not converge."""
    return from_lanes(_fixed_point(RiccatiMap(*_in_lanes(A, Q))))


def solve_riccati(A: Tensor, C: Tensor, Q: Tensor, R: Tensor, S: Tensor | None = None) -> Tensor:
    """The steady predicted covariance: `P = A P A' + Q - (A P C' + S) (C P C' + R)^-1 (A P C' + S)'`.

    R may be singular. NaN where there is no steady state. An unstable state that no noise reaches keeps
    variance zero.
    """
    A, C, Q, R, S = _in_lanes(A, C, Q, R, torch.zeros_like(C.mT) if S is None else S)

    def whiten(cov: Tensor) -> Tensor:
        innovation_cov = sandwich(C, cov, R)
        return whitener(innovation_cov, floor=rounding_floor(diagonal(innovation_cov)))

    # Doubling needs an invertible innovation covariance to start from, so it works on the difference from
    # a reference that has one: the process noise, gathered over more steps where one is not enough.
    reference = Q
    W = whiten(reference)
    for _ in range(len(A) - 1):
        singular = (diagonal(W) == 0).any(0, keepdim=True)
        if not singular.any():
            break
        reference = torch.where(singular, sandwich(A, reference, Q), reference)
        W = whiten(reference)

    H = product(W, C)
    gain = product(add_product(S, product(A, reference), transpose(C)), transpose(W))
    growth = subtract_product(sandwich(A, reference, Q - reference), gain, transpose(gain))
    step = RiccatiMap(subtract_product(A, gain, H), growth, product(transpose(H), H))
    return from_lanes(reference + _fixed_point(step, diagonal(reference).detach()))


def _in_lanes(*matrices: Tensor) -> list[Tensor]:
    axes = len(np.broadcast_shapes(*(x.shape[:-2] for x in matrices))) + 2
    return [to_lanes(x[(None,) * (axes - x.ndim)]).contiguous() for x in matrices]


def _fixed_point(step: RiccatiMap, floor: Tensor | None = None) -> Tensor:
    eps = torch.finfo(step.Q.dtype).eps
    settled = torch.zeros((), dtype=torch.bool, device=step.Q.device)
    for _ in range(_MOST_DOUBLINGS // _DOUBLINGS_PER_LOOK):
        # A settled run is frozen, so that the powers of its F can neither overflow nor change it.
        step = step._replace(F=torch.where(settled, 0.0, step.F))
        for _ in range(_DOUBLINGS_PER_LOOK):
            before, step = step.Q, step.then(step)
        finite = step.Q.isfinite().flatten(0, 1).all(0)
        settled = (discrepancy(step.Q, before, floor) <= eps) & finite
        if (settled | ~finite).all():
            break
    return torch.where(settled, step.Q, math.nan)
