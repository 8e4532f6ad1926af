"""The gate on a filter's innovations, which keeps outliers out and lets a true jump in."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.errors import silently, warn
from torchest.filters.failures import name_series
from torchest.models.gaussian import Gaussian

# In standard deviations. Six in 100,000 good readings lie beyond it.
GATE = 4.0
# A sensor that is beyond the gate more often than this in a row has jumped, and is believed.
PATIENCE = 3
_GUESSING_PASSES = 4
# Marks past these suggest a wrong model: the share of a series' readings, and the steps in a row.
_TOO_MANY, _TOO_LONG = 0.3, 25


def without(y: Tensor, outliers: Tensor) -> Tensor:
    return torch.where(outliers, math.nan, y)


def gate_step(beyond: Tensor, measured: Tensor, streak: Tensor) -> tuple[Tensor, Tensor]:
    """One step's outliers, and for how many readings in a row each sensor has now been beyond the gate."""
    streak = torch.where(measured, torch.where(beyond, streak + 1, 0.0), streak)
    return beyond & measured & (streak <= PATIENCE), streak


def distance_of(innovation: Tensor, std: Tensor) -> Tensor:
    """In standard deviations, and zero at gaps."""
    return (innovation.detach().abs() / std.detach()).nan_to_num(0, math.inf)


def streaks(marks: Tensor, measured: Tensor) -> Tensor:
    """At each step, how many of a sensor's readings in a row are marked."""
    count = marks.cumsum(-2)
    return count - (count * (measured & ~marks)).cummax(-2).values


@torch.no_grad()
def gate(innovation_of: Callable[[Tensor], Gaussian], y: Tensor) -> Tensor:
    """What `gate_step` would mark over a record, from a filter that takes whole records.

    The filter runs with the marks so far. Each pass is right up to the first mark that it changes, and a
    filter soon forgets a change, so a few passes find them all. `innovation_of` is for a linear model,
    and does not blank the gaps: there it gives the prediction's negative.
    """
    measured = ~y.isnan()
    outliers = torch.zeros_like(measured)
    for turn in range(y.shape[-2] + _GUESSING_PASSES + 1):
        with silently():
            found = innovation_of(without(y, outliers))
        size = distance_of(found.mean + torch.where(outliers | ~measured, y, 0.0), found.std)
        marks = (size > GATE) & (streaks(size > GATE, measured) <= PATIENCE)
        if torch.equal(marks, outliers.expand_as(marks)):
            break
        # A huge outlier disturbs the next innovations. Marking each sudden rise now saves a pass for each.
        sudden = size > GATE + 1.5 * pad(size, (0, 0, 1, 0))[..., :-1, :]
        outliers = marks | (sudden & (turn < _GUESSING_PASSES))
    return marks


def warn_if_overused(outliers: Tensor, y: Tensor) -> None:
    measured = ~y.isnan().expand_as(outliers)
    longest = streaks(outliers, measured).amax((-2, -1))
    many = outliers.sum((-2, -1)) > _TOO_MANY * measured.sum((-2, -1)) + PATIENCE
    if (overused := many | (longest > _TOO_LONG)).any():
        warn(
            f"{name_series(overused)} had so many outliers, or so many in a row, that the model may be "
            "wrong. Check Q and R, and look for a jump with detect_faults."
        )
