"""Fits a model in spite of outliers: blank them, fit again, and repeat."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchest.errors import silently
from torchest.filters.gate import warn_if_overused, without
from torchest.models.nonlinear import NonlinearModel
from torchest.models.validation.arrays import ArrayLike, as_tensor
from torchest.models.validation.measurements import read_series
from torchest.smoothers.outliers import find_outliers

_MOST_FITS = 8
Result = TypeVar("Result")


def fit_robustly(
    estimate: Callable[[Tensor], Result],
    y: ArrayLike,
    u: ArrayLike,
    trial: Callable[[Tensor], Any] | None = None,
    *,
    unknown_start: bool = False,
    alike: bool = False,
) -> Result:
    """`estimate` of y without its outliers, which are those of the `.model` that `trial` finds.

    `alike`: all series are fitted in the same way, each on its own, so those that have converged drop out.
    """
    y = read_series("y", y, None, "sensors").detach()
    alike = alike and y.ndim > 2 and (u is None or as_tensor("u", u).ndim <= 2)
    marks = torch.zeros_like(y, dtype=torch.bool)
    active: Any = marks.new_ones(y.shape[:-2]) if alike else ...
    for _ in range(_MOST_FITS):
        data, before = y[active], marks[active]
        with silently():
            found: Any = (trial or estimate)(without(data, before))
            model = found.model
            if unknown_start and not isinstance(model, NonlinearModel):
                model = model.replace(P0=math.inf)
            after = find_outliers(model, data, u, "robust=True", earlier=before, rescale=True)
        changed = (after != before).flatten(-2).any(-1)
        if alike:
            marks[active], active = after, active.masked_scatter(active, changed & ~found.failed)
        else:
            marks = after
        if not (active if alike else changed).any():
            break
    warn_if_overused(marks, y)
    result: Any = estimate(without(y, marks))
    return dataclasses.replace(result, outliers=marks)
