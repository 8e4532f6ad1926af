"""Fits a model in spite of outliers: blank them, fit again, and repeat."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchest.errors import silently
from torchest.filters.gate import warn_if_overused, without
from torchest.models.validation.arrays import ArrayLike
from torchest.models.validation.measurements import read_series

_MOST_FITS = 8
Result = TypeVar("Result")


def fit_robustly(
    estimate: Callable[[Tensor, bool], Result],
    find: Callable[[Result, Tensor, Tensor | None], Tensor],
    y: ArrayLike,
) -> Result:
    """`estimate(y, final)` gives a result with `outliers`, and `find(result, y, earlier)` new marks."""
    y, marks = read_series("y", y, None, "sensors").detach(), None
    for _ in range(_MOST_FITS):
        with silently():
            trial = estimate(y if marks is None else without(y, marks), False)
            marks, before = find(trial, y, marks), marks
        if not marks.any() if before is None else torch.equal(marks, before):
            break
    assert marks is not None
    warn_if_overused(marks, y)
    result: Any = estimate(without(y, marks), True)
    return dataclasses.replace(result, outliers=marks)
