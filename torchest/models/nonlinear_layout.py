"""Lays out a nonlinear model's data with the series last. Each has its own Jacobians and covariances."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.linalg.layout import Layout
from torchest.linalg.timeline import each_step, spans, window

# Views of single steps are made this many steps at a time, as each takes more memory than its values.
_VIEWS_AT_ONCE = 4096


def pack_columns(layout: Layout, vectors: Tensor) -> Tensor:
    """`(..., T, size)` to `(size, 1, T, series)`; the last axis is 1 if all series share them."""
    return layout.pack_matrices(vectors.unsqueeze(-1))


def unpack_columns(layout: Layout, columns: Tensor) -> Tensor:
    """`(size, 1, T, series)` to `(*batch, T, size)`."""
    return layout.unpack_matrices(columns).squeeze(-1).expand(*layout.batch, -1, -1)


def step_numbers(steps: int, like: Tensor) -> Tensor:
    """k as `(1, 1, T, 1)`. As an integer, `0.1 * k` would round to float32 even beside float64 data."""
    require_countable(steps, like)
    return torch.arange(steps, dtype=like.dtype, device=like.device).view(1, 1, steps, 1)


def require_countable(steps: int, like: Tensor) -> None:
    if steps > (most := int(2 / torch.finfo(like.dtype).eps)):
        raise InputError(
            f"{like.dtype} counts only {most} steps exactly, but there are {steps}. Use float64."
        )


def steps_of(sequences: Any, steps: int) -> Iterator[Any]:
    """The `(rows, cols, series)` values of a tuple of sequences, step by step."""
    for start, stop in spans(0, steps, _VIEWS_AT_ONCE):
        yield from each_step(window(sequences, start, stop), stop - start)
