"""How far an error bar can be trusted when the noise behind it was estimated."""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from torchest.errors import InputError, silently
from torchest.identification.fitting.fit import FitResult

# The move of each parameter, in its standard errors.
_STEP = 0.02
# Beside a bound the slope overstates how far an error bar can change.
_LEAST = 2.0


def degrees_of_freedom(
    result: FitResult, std: Tensor, std_at: Callable[[dict[str, Tensor]], Tensor]
) -> Tensor:
    """Satterthwaite's, `1 / (2 var(log std))`, for Student's t. The variance is by the delta method.

    `std` `(..., n)` are error bars under the fitted parameters, and `std_at` gives them under any others.
    """
    assert result._bounds is not None and result.cov is not None
    at, slopes = {name: x.double() for name, x in result.parameters.items()}, []
    for i, (name, value) in enumerate(at.items()):
        below, above = value - result._bounds[0][..., i], result._bounds[1][..., i] - value
        size = (_STEP * result.stderr[name].nan_to_num(0.0, 0.0)).minimum(above.maximum(below) / 2)
        inwards, slope = torch.where(above >= below, size, -size), torch.zeros_like(std)
        # A model may have limits that are no bounds, as a stationary one has.
        for step in (inwards, -inwards):
            with suppress(InputError), silently():
                slope = (std_at(at | {name: value + step}) / std).log() / step[..., None]
                break
        slopes.append(slope.nan_to_num(0.0, 0.0, 0.0))
    gradient = torch.stack(slopes, -1)
    variance = (gradient @ result.cov.to(gradient).nan_to_num(0.0, 0.0, 0.0) * gradient).sum(-1)
    return (0.5 / variance.abs()).clamp(min=_LEAST)
