"""Steady states of the Lyapunov and Riccati recursions, by doubling. Matrices are `(..., rows, cols)`."""

import math

import numpy as np
import torch
from torch import Tensor

from torchest.linalg.routes import on_accelerator
from torchest.linalg.scan import RiccatiMap
from torchest.linalg.small import (
    add_product,
    batch_first,
    batch_last,
    diagonal,
    discrepancy,
    product,
    rounding_floor,
    sandwich,
    subtract_product,
    transpose,
    whitener,
)
from torchest.linalg.timeline import is_transformed, needs_gradient

# 2^60 steps: a recursion that has not converged by then has no steady state in float64.
_MOST_DOUBLINGS = 60
_DOUBLINGS_PER_LOOK = 3
# Up to this many states, an accelerator does more arithmetic to save calls and reads by the host.
_FEW_STATES = 4


def spectral_radius(A: Tensor) -> Tensor:
    """The largest eigenvalue's magnitude, `(...)`; infinite where A is not finite. Carries no gradient."""
    values = A.detach().cpu().double()  # Not every device has a general eigenvalue solver.
    finite = values.isfinite().all(-1).all(-1)
    radius = torch.linalg.eigvals(values.nan_to_num(0.0, 0.0, 0.0)).abs().amax(-1)
    return torch.where(finite, radius, math.inf).to(A.dtype).to(A.device)


def solve_lyapunov(A: Tensor, Q: Tensor) -> Tensor:
    """X with `X = A X A' + Q`, for symmetric Q. NaN where the sum of `A^k Q A'^k` does not converge."""
    return batch_first(_fixed_point(RiccatiMap(*_as_batch_last(A, Q)), None, None))


def squares_of(A: Tensor, count: int) -> Tensor:
    """A, A^2, A^4 and so on: `(batch, count, n, n)` from `(batch, n, n)`."""
    squares = [A]
    for _ in range(count - 1):
        squares.append(torch.bmm(squares[-1], squares[-1]))
    return torch.stack(squares, 1)


def sum_lyapunov(squares: Tensor, Q: Tensor) -> Tensor:
    """The first `2^count` terms of `solve_lyapunov`'s sum, for `squares_of(A)` and Q `(batch, ..., n, n)`.

    It takes a fifth of the calls, which is what an accelerator pays for.
    """
    shape = (max(len(squares), len(Q)), *Q.shape[1:])
    total = Q.expand(shape).flatten(0, -3)
    squares = squares[(slice(None), *[None] * (Q.ndim - 3))].expand(*shape[:-2], -1, -1, -1)
    for power in squares.flatten(0, -4).unbind(1):
        total = torch.baddbmm(total, torch.bmm(power, total), power.mT)
    return torch.lerp(total, total.mT, 0.5).view(shape)


def solve_riccati(
    A: Tensor, C: Tensor, Q: Tensor, R: Tensor, S: Tensor | None = None, *, doublings: int | None = None
) -> Tensor:
    """The steady predicted covariance: `P = A P A' + Q - (A P C' + S) (C P C' + R)^-1 (A P C' + S)'`.

    R may be singular. NaN where there is no steady state. An unstable state that no noise reaches keeps
    variance zero. Given `doublings`, it makes that many without a test, and gives NaN if they are too few.
    """
    A, C, Q, R, S = _as_batch_last(A, C, Q, R, torch.zeros_like(C.mT) if S is None else S)

    def whiten(cov: Tensor) -> Tensor:
        innovation_cov = sandwich(C, cov, R)
        return whitener(innovation_cov, floor=rounding_floor(diagonal(innovation_cov)))

    # Doubling needs an invertible innovation covariance to start from, so it works on the difference from
    # a reference that has one: the process noise, gathered over more steps where one is not enough.
    reference = Q
    W = whiten(reference)
    for _ in range(len(A) - 1):
        singular = (diagonal(W) == 0).any(0, keepdim=True)
        if (doublings is None or len(A) > _FEW_STATES) and not singular.any():
            break
        reference = torch.where(singular, sandwich(A, reference, Q), reference)
        W = whiten(reference)

    H = product(W, C)
    gain = product(add_product(S, product(A, reference), transpose(C)), transpose(W))
    growth = subtract_product(sandwich(A, reference, Q - reference), gain, transpose(gain))
    step = RiccatiMap(subtract_product(A, gain, H), growth, product(transpose(H), H))
    return batch_first(reference + _fixed_point(step, diagonal(reference).detach(), doublings))


def _as_batch_last(*matrices: Tensor) -> list[Tensor]:
    axes = len(np.broadcast_shapes(*(x.shape[:-2] for x in matrices))) + 2
    return [batch_last(x[(None,) * (axes - x.ndim)]).contiguous() for x in matrices]


def _fixed_point(step: RiccatiMap, floor: Tensor | None, doublings: int | None) -> Tensor:
    """A given number of `doublings` spares an accelerator the host's looks at the convergence."""
    eps, differentiated = torch.finfo(step.Q.dtype).eps, needs_gradient(step) or is_transformed()
    settled = torch.zeros((), dtype=torch.bool, device=step.Q.device)
    for look in range(1 if doublings else _MOST_DOUBLINGS // _DOUBLINGS_PER_LOOK):
        # A converged run is frozen, so that the powers of its F can neither overflow nor change it.
        step = step._replace(F=torch.where(settled, 0.0, step.F))
        for _ in range(doublings or _DOUBLINGS_PER_LOOK):
            before, step = step.Q, step.then(step)
        finite = step.Q.isfinite().flatten(0, 1).all(0)
        converged = (discrepancy(step.Q, before, floor) <= eps) & finite
        settled = converged
        if differentiated and (large := (step.F.abs() > eps).flatten(0, 1).any(0) & converged).any():
            # A mode that no noise drives adds nothing to the value, but adds to the gradient until it decays.
            settled = converged & ~(large & (spectral_radius(batch_first(step.F)) < 1))
        if (look >= 2 or not on_accelerator(settled)) and (settled | ~finite).all():
            break
    return torch.where(converged, step.Q, math.nan)
