"""The gate on a filter's innovations, which keeps outliers out and lets a true jump in."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.errors import silently, warn
from torchest.filters.failures import name_series
from torchest.models.gaussian import Gaussian
from torchest.models.validation.arrays import ArrayLike
from torchest.models.validation.measurements import read_series

# In standard deviations. Six in 100,000 good readings lie beyond it.
GATE = 4.0
# A sensor that is beyond the gate more often than this in a row has jumped, and is believed.
PATIENCE = 3
_GUESSING_PASSES = 4
# Marks past these suggest a wrong model: the share of a series' readings, and the steps in a row.
_TOO_MANY, _TOO_LONG = 0.3, 25


def without(y: Tensor, outliers: Tensor) -> Tensor:
    return torch.where(outliers, math.nan, y)


def gate_step(y: Tensor, innovation: Gaussian, streak: Tensor | int) -> tuple[Tensor, Tensor]:
    """One step's outliers, and for how many of its readings each sensor has now been beyond the gate."""
    beyond = innovation.mean.detach().abs() > GATE * innovation.std.detach()
    streak = (streak + beyond.long()) * (beyond | y.isnan())
    return beyond & (streak <= PATIENCE), streak


@torch.no_grad()
def gate(innovations: Callable[[Tensor], Gaussian], y: ArrayLike, sensors: int) -> tuple[Tensor, Tensor]:
    """What `gate_step` would mark over the record, and the distance of each reading from its prediction.

    The filter runs on the whole record with the marks so far. Each pass is right up to the first mark that it
    changes, and the filter soon forgets a change, so a few passes settle them all.
    """
    y = read_series("y", y, sensors, "sensors")
    outliers, size = torch.zeros_like(y, dtype=torch.bool), torch.zeros_like(y)
    for turn in range(y.shape[-2] + _GUESSING_PASSES + 1):
        with silently():
            found = innovations(y, outliers)
        size = (found.mean.abs() / found.std).nan_to_num(0, math.inf)
        beyond = size > GATE
        count = beyond.cumsum(-2)
        streak = count - (count * (~beyond & ~y.isnan())).cummax(-2).values
        marks = beyond & (streak <= PATIENCE)
        if torch.equal(marks, outliers.expand_as(marks)):
            break
        # A huge outlier hides the next ones in its wake. Taking them on suspicion saves a pass for each.
        sudden = size > GATE + 1.5 * pad(size, (0, 0, 1, 0))[..., :-1, :]
        outliers = marks | (sudden & (turn < _GUESSING_PASSES))
    return marks, size


def warn_if_overused(outliers: Tensor, y: Tensor) -> None:
    measured = ~y.isnan().expand_as(outliers)
    count = outliers.cumsum(-2)
    longest = (count - (count * (measured & ~outliers)).cummax(-2).values).amax((-2, -1))
    many = count[..., -1, :].sum(-1) > _TOO_MANY * measured.sum((-2, -1)) + PATIENCE
    if (overused := many | (longest > _TOO_LONG)).any():
        warn(
            f"{name_series(overused)} had so many outliers, or so many in a row, that the model is in doubt. "
            "Check Q and R, and look for a jump with detect_faults."
        )
