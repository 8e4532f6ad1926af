"""Lays out a nonlinear model's data with the series last. Each has its own Jacobians and covariances."""

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.linalg.layout import Layout
from torchest.models.validation.arrays import follow


def pack_columns(layout: Layout, vectors: Tensor) -> Tensor:
    """`(..., T, size)` to `(size, 1, T, series)`; the last axis is 1 if all series share them."""
    return layout.pack_matrices(vectors.unsqueeze(-1))


def unpack_columns(layout: Layout, columns: Tensor) -> Tensor:
    """`(size, 1, T, series)` to `(*batch, T, size)`."""
    return layout.unpack_matrices(columns).squeeze(-1).expand(*layout.batch, -1, -1)


def pack_intervals(layout: Layout, dt: Tensor, steps: int, like: Tensor) -> Tensor:
    """A continuous model's dt as `(1, 1, steps, series)`, with no time after the last step."""
    dt = follow(torch.atleast_1d(dt), like)
    dt = dt[..., : steps - 1].expand(*dt.shape[:-1], steps - 1)
    return pack_columns(layout, torch.nn.functional.pad(dt, (0, 1)).unsqueeze(-1))


def step_numbers(steps: int, like: Tensor) -> Tensor:
    """k as `(1, 1, T, 1)`. As an integer, `0.1 * k` would round to float32 even beside float64 data."""
    require_countable(steps, like)
    return torch.arange(steps, dtype=like.dtype, device=like.device).view(1, 1, steps, 1)


def require_countable(steps: int, like: Tensor) -> None:
    if steps > (most := int(2 / torch.finfo(like.dtype).eps)):
        raise InputError(
            f"{like.dtype} counts only {most} steps exactly, but there are {steps}. Use float64."
        )
