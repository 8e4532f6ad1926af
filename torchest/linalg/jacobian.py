"""Values and Jacobians, across lanes, of a function that is written for one series."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

# Recording a function costs about as much as this many replays of it save.
_BREAK_EVEN_CALLS = 200


@contextmanager
def differentiation() -> Iterator[None]:
    """Leave `torch.inference_mode`, in which there are no Jacobians, and keep the caller's gradient mode.

    f and h run in the data's own dtype, so autocast and shortened float32 products are off meanwhile.
    """
    wanted, products = (
        torch.is_grad_enabled(),
        (torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)),
    )
    with ExitStack() as restore:
        for device in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(device):
                restore.enter_context(torch.autocast(device, enabled=False))
        for backend in products:
            if (precision := getattr(backend, "fp32_precision", "none")) not in ("none", "ieee"):
                restore.callback(setattr, backend, "fp32_precision", precision)
                setattr(backend, "fp32_precision", "ieee")  # noqa: B010
        with torch.inference_mode(False), torch.set_grad_enabled(wanted):
            yield


def over_batch(function: Callable[..., Tensor], *arguments: Tensor | None) -> Tensor:
    """Call the function for each lane. The arguments and the result have the lanes as their last axis.

    None and a 0-D tensor are passed to every lane as they are.
    """
    axes = tuple(None if argument is None or argument.ndim == 0 else -1 for argument in arguments)
    # vmap's own out_dims=-1 fails for a result that depends on no argument.
    return torch.vmap(function, axes)(*arguments).movedim(0, -1)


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


def repays_recording(calls: int, like: Tensor) -> bool:
    """Never for a subclass of Tensor: a recording would take the tensor that it wraps for a constant."""
    return calls >= _BREAK_EVEN_CALLS and type(like) is Tensor


def recorded(function: Callable[..., Any], *examples: Tensor | None) -> Callable[..., Any]:
    """The function as the plain list of tensor operations that it runs on these examples.

    Replaying the list takes about a third of the time that `torch.func` needs to work it out again. Later
    arguments must have the examples' shapes and strides, and the result is not for differentiating.
    """
    from torch.fx.experimental.proxy_tensor import make_fx  # Slow to import, and only needed here.

    with torch.no_grad():
        return make_fx(lambda *arguments: function(*arguments))(*examples).forward
