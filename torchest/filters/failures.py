"""Flags the series of a batch that failed, so that they do not pass for results."""

import math

import torch
from torch import Tensor

from torchest.errors import warn

_NAMED_AT_MOST = 5
GUARDED_DERIVATIVE = (
    "The derivative of torch.where is NaN wherever that of its unused branch is, so guard the argument too: "
    "safe = torch.where(small, 1.0, w), and then torch.where(small, 1.0, safe.sin() / safe)."
)


def name_series(marked: Tensor) -> str:
    """Such as "2 of 100 series (3, 17)", for the start of a sentence."""
    if marked.ndim == 0:
        return "The series"
    indices = marked.nonzero()
    names = [str(i[0] if len(i) == 1 else tuple(i)) for i in indices[:_NAMED_AT_MOST].tolist()]
    more = ", ..." if len(indices) > _NAMED_AT_MOST else ""
    return f"{len(indices)} of {marked.numel()} series ({', '.join(names)}{more})"


def flag_failures(diverged: Tensor, corrupt: Tensor | None, nonlinear: bool = False) -> Tensor:
    """Which series failed. One warning names them and the cause."""
    corrupt = torch.zeros_like(diverged) if corrupt is None else corrupt.expand_as(diverged)
    failed = diverged | corrupt
    if failed.any():
        causes = [
            (corrupt, "held an infinite measurement (mark a gap with NaN)"),
            (diverged & ~corrupt, "diverged (check the model and the start, and use float64)"),
        ]
        listed = "; ".join(f"{name_series(marked)} {cause}" for marked, cause in causes if marked.any())
        derivative = f" f or h may have no finite derivative at an estimate. {GUARDED_DERIVATIVE}"
        derivative *= nonlinear and bool((diverged & ~corrupt).any())
        warn(f"{listed}. Such results are NaN, and marked in `.failed`.{derivative}")
    return failed


def blank(values: Tensor, failed: Tensor) -> Tensor:
    """NaN in place of the failed series' values; `values` starts with the batch axes."""
    if not failed.any():
        return values
    return values.masked_fill(failed[(..., *[None] * (values.ndim - failed.ndim))], math.nan)
