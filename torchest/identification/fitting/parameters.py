"""Reads the `start` and `bounds` of a fit."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.models.validation.arrays import as_tensor, require_finite

# A Hessian takes k^2 + k + 1 passes of the filter.
MAX_PARAMETERS = 50


def read_parameters(build: Any, start: Any, bounds: Any) -> dict[str, Tensor]:
    """For each name, its start and its lower and upper bound, stacked on a last axis, in float64."""
    if not callable(build):
        raise InputError(
            f"build must be a function from the parameters to a model, but is a {type(build).__name__}. "
            "Write, say, lambda q, r: te.LinearModel(A=1, C=1, Q=q, R=r)."
        )
    if not isinstance(start, Mapping) or not start or not all(isinstance(name, str) for name in start):
        raise InputError(f'start must give each parameter a value, as in {{"q": 1.0}}, but is {start!r}.')
    if len(start) > MAX_PARAMETERS:
        raise InputError(
            f"fit takes at most {MAX_PARAMETERS} parameters, but start has {len(start)}. For more, follow "
            "the gradient of kalman_filter's log_likelihood with a torch optimiser."
        )
    _require_signature(build, start)
    bounds = {} if bounds is None else bounds
    if not isinstance(bounds, Mapping):
        raise InputError(f'bounds must be a dict by name, as in {{"q": (0, None)}}, but is {bounds!r}.')
    if strangers := [name for name in bounds if name not in start]:
        raise InputError(f"bounds has {strangers[0]!r}, which is not in start: {', '.join(start)}.")
    return {name: _read_one(name, value, bounds.get(name)) for name, value in start.items()}


def _require_signature(build: Any, start: Mapping[str, Any]) -> None:
    try:
        signature = inspect.signature(build)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(**start)
    except TypeError as error:
        raise InputError(
            f"build takes ({', '.join(signature.parameters)}), but start has {', '.join(start)}: {error}."
        ) from None


def _read_one(name: str, value: Any, pair: Any) -> Tensor:
    pair = (None, None) if pair is None else pair
    if isinstance(pair, str | Mapping) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise InputError(
            f'bounds["{name}"] must be (low, high), either of which may be None, but is {pair!r}.'
        )
    first = as_tensor(f'start["{name}"]', value)
    require_finite(f'start["{name}"]', first)
    ends = (
        as_tensor(f'bounds["{name}"]', default if end is None else end)
        for end, default in zip(pair, (-math.inf, math.inf), strict=True)
    )
    try:
        first, low, high = torch.broadcast_tensors(*(x.detach().cpu().double() for x in (first, *ends)))
    except RuntimeError:
        raise InputError(
            f"The start and the bounds of {name} must have batch shapes that broadcast."
        ) from None
    if not (low < high).all():
        raise InputError(
            f'bounds["{name}"] must have low below high, but is {pair!r}. To fix it, leave it out of start.'
        )
    if (outside := (first < low) | (first > high)).any():
        raise InputError(
            f'start["{name}"] is {first[outside][0].item():.6g}, which is outside its bounds, '
            f"{low[outside][0].item():.6g} to {high[outside][0].item():.6g}."
        )
    return torch.stack([first, low, high], -1)
