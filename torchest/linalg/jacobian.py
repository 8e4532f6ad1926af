"""Values and Jacobians, across lanes, of a function that is written for one series."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def over_lanes(function: Callable[..., Tensor], *arguments: Tensor | None) -> Tensor:
    """Call the function for each lane. The arguments and the result have the lanes as their last axis.

    None and a 0-D tensor are passed to every lane as they are.
    """
    axes = tuple(None if argument is None or argument.ndim == 0 else -1 for argument in arguments)
    return torch.vmap(function, axes, -1)(*arguments)


def with_jacobians(function: Callable[..., Tensor], *points: Tensor) -> tuple[Tensor, ...]:
    """The value `(rows, lanes)` and its Jacobian `(rows, size, lanes)` for each point `(size, lanes)`.

    The function must keep its lanes apart: one reverse pass then gives a row of every lane's Jacobian.
    """
    value, pull_back = torch.func.vjp(function, *points)[:2]
    rows, lanes = value.shape
    if rows == 1:
        return value, *(row.unsqueeze(0) for row in pull_back(torch.ones_like(value)))
    seeds = torch.eye(rows, dtype=value.dtype, device=value.device).unsqueeze(-1).expand(-1, -1, lanes)
    return value, *torch.vmap(pull_back)(seeds)


def recorded(function: Callable[..., Any], *examples: Tensor | None) -> Callable[..., Any]:
    """The function as the plain list of tensor operations that it runs on these examples.

    Replaying the list takes about a third of the time that `torch.func` needs to work it out again. Later
    arguments must have the examples' shapes and strides, and the result is not for differentiating.
    """
    from torch.fx.experimental.proxy_tensor import make_fx  # Slow to import, and only needed here.

    with torch.no_grad():
        return make_fx(lambda *arguments: function(*arguments))(*examples).forward
