"""Whether x[k+1] = A x[k] + G w[k] is stable, and its covariance if so. Matrices are `(..., rows, cols)`."""

import math

import torch
from torch import Tensor

from torchest.linalg.boundary import lost_by_factor
from torchest.linalg.precise import double_double as wide
from torchest.linalg.precise.double_double import Wide
from torchest.linalg.small import batch_first, batch_last
from torchest.linalg.steady import solve_lyapunov, spectral_radius

# An eigenvalue that is repeated j times is computed only to the j-th root of the rounding.
_CLUSTERED = 1e-9, 0.05
_ACCURATE = 1e-10
_MOST_DOUBLINGS = 44
_SMALL_ENTRY = 8.0


def stability_margin(eps: float) -> float:
    """Rounding moves an eigenvalue of exactly 1 to either side, so stable means by this margin."""
    return eps ** (2 / 3)


def is_stable(A: Tensor, radius: Tensor, eps: float) -> Tensor:
    """From the computed `radius`, or where that may mislead from the powers of A. `eps` is A's precision."""
    stable = radius < 1 - stability_margin(eps)
    if (unsure := (radius > 1 + _CLUSTERED[0]) & (radius < 1 + _CLUSTERED[1])).any():
        power = Wide.of(A.detach()[unsure])
        for _ in range(int(-math.log2(stability_margin(eps)))):
            power, _ = _tamed(power)
            power = wide.matmul(power, power)
            if not power.high.isfinite().any():
                break
        stable = stable.masked_scatter(unsure, spectral_radius(power.high) < 0.1)
    return stable


def stationary_covariance(A: Tensor, G: Tensor, Q: Tensor) -> Tensor:
    """For a stable float64 A. Where float64 turns out too short to find it, more digits are used."""
    noise = G @ Q @ G.mT
    cov = solve_lyapunov(A, noise)
    with torch.no_grad():
        variance = cov.diagonal(dim1=-2, dim2=-1).abs()
        scale = variance.sqrt().unsqueeze(-1) * variance.sqrt().unsqueeze(-2)
        residual = torch.where(scale == 0, 0.0, (A @ cov @ A.mT + noise - cov).abs() / scale).amax((-2, -1))
        # A residual acts as extra noise on every state, which the dynamics then magnify.
        magnified = solve_lyapunov(A, variance.diag_embed()).diagonal(dim1=-2, dim2=-1)
        gain = torch.where(variance == 0, 0.0, magnified / variance).amax(-1)
        hard = ~(gain * residual.clamp(min=torch.finfo(cov.dtype).eps) < _ACCURATE)
    if not hard.any():
        return cov
    marks = hard[..., None, None]
    lost = lost_by_factor(batch_last(Q))
    lost = torch.zeros_like(Q) if lost is None else batch_first(lost)
    root = stationary_root(*(matrix.expand(*hard.shape, -1, -1)[hard] for matrix in (A, G, Q - lost)))
    cov = solve_lyapunov(A * ~marks, noise).masked_scatter(marks, root @ root.mT)
    return cov + solve_lyapunov(A.detach(), G @ lost @ G.mT * marks) if lost.requires_grad else cov


def stationary_root(A: Tensor, G: Tensor, Q: Tensor) -> Tensor:
    """The stationary covariance's Cholesky factor, by doubling in double-double arithmetic."""

    def sandwich(outer: Wide, inner: Wide) -> Wide:
        return wide.matmul(wide.matmul(outer, inner), outer.transposed())

    unit = _first_deviations(A.detach(), (G @ Q @ G.mT).detach())
    per_unit = torch.where(unit > 0, 1 / unit, 0.0)
    power, cov = Wide.of(A * per_unit * unit.mT), sandwich(Wide.of(G * per_unit), Wide.of(Q))
    basis = Wide.of(unit[..., 0].diag_embed())
    for _ in range(_MOST_DOUBLINGS):
        power, change = _tamed(power)
        if change is not None:
            cov, basis = sandwich(change[0], cov), wide.matmul(basis, change[1])
        later = sandwich(power, cov)
        cov, power = wide.plus(cov, later), wide.matmul(power, power)
        added, total = (part.high.diagonal(dim1=-2, dim2=-1).abs() for part in (later, cov))
        if not (added > torch.finfo(torch.float64).eps ** 2 * total).any():
            break
    return wide.matmul(basis, Wide.of(wide.cholesky(cov))).high


def _first_deviations(A: Tensor, noise: Tensor) -> Tensor:
    """Powers of two `(..., n, 1)` near each state's size when noise first reaches it, or zero."""
    variance = noise.diagonal(dim1=-2, dim2=-1).abs().unsqueeze(-1)
    for _ in range(A.shape[-1]):
        variance = torch.where(variance > 0, variance, A.square() @ variance)
    return (variance.log2() / 2).round().exp2()


def _tamed(power: Wide) -> tuple[Wide, tuple[Wide, Wide] | None]:
    """In coordinates where it is smaller, with the matrices to them and back, unless it is small already.

    Squaring a matrix that is far larger than its eigenvalues loses digits at every turn.
    """
    F = power.high.detach().nan_to_num(0, 0, 0)
    if not (F.abs() > _SMALL_ENTRY).any():
        return power, None
    eye = torch.eye(F.shape[-1], dtype=F.dtype, device=F.device).expand_as(F)
    upper = torch.linalg.qr(torch.cat([F.mT, eye], -2), mode="r").R
    root = (upper * upper.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-1)).mT
    there, back = Wide.of(torch.linalg.solve_triangular(root, eye, upper=False)), Wide.of(root)
    for _ in range(2):  # Newton's method makes one the inverse of the other to every digit.
        back = wide.plus(back, wide.matmul(back, wide.plus(Wide.of(eye), wide.matmul(there, back), -1)))
    return wide.matmul(wide.matmul(there, power), back), (there, back)
