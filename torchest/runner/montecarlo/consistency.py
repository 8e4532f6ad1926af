"""Errors measured against the covariances that an estimator reports."""

import torch
from torch import Tensor


def unexpanded(cov: Tensor) -> Tensor:
    """A covariance that the runs share, as one copy with a batch axis of 1."""
    return cov[:1] if cov.stride(0) == 0 else cov


def normalized_square(error: Tensor, cov: Tensor) -> tuple[Tensor, Tensor]:
    """e' P^+ e and its degrees of freedom, each (runs, T), for errors (runs, T, d).

    Gaps, unknown states and directions without variance are left out, so the expected value is the
    count of degrees of freedom for any covariance, singular or not.
    """
    cov = unexpanded(cov)
    variance = cov.diagonal(dim1=-2, dim2=-1)
    used = error.isfinite() & variance.isfinite() & (variance > 0)
    if len(cov) == 1 and bool((used == used[:1]).all()):
        used = used[:1]
    scale = torch.where(used, variance.rsqrt(), 0)
    error = torch.where(used, error * scale, 0)
    correlation = cov.nan_to_num(0, 0, 0) * scale[..., None] * scale[..., None, :]

    # Cholesky by hand, one column at a time, so that a vanishing pivot is skipped and not divided by.
    total, freedom = torch.zeros_like(error[..., 0]), torch.zeros_like(scale[..., 0])
    for _ in range(error.shape[-1]):
        pivot, column = correlation[..., 0, 0], correlation[..., 1:, 0]
        independent = pivot > torch.finfo(pivot.dtype).eps ** 0.5
        weight = torch.where(independent, pivot.reciprocal(), 0)
        total, freedom = total + error[..., 0].square() * weight, freedom + independent
        gain = column * weight[..., None]
        error = error[..., 1:] - gain * error[..., :1]
        correlation = correlation[..., 1:, 1:] - gain[..., None] * column[..., None, :]
    return total, freedom.expand_as(total)
