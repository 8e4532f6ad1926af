"""Runs the user's f, h and G across a batch, and says what to change if it cannot.

The series are the last axis: x is `(n, 1, series)`, b `(r, 1, series)` or None, u `(q, 1, series or 1)` or
None, and k `(1, 1, 1)`. x and b are contiguous.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.linalg.jacobian import over_batch, with_jacobians
from torchest.linalg.layout import Shape
from torchest.linalg.timeline import map_tensors
from torchest.models.nonlinear import NonlinearModel

_SIZED_BY = {
    "f": "one entry for each state. x0 gives the number of states",
    "h": "one entry for each sensor. R gives the number of sensors",
    "G": "a row for each state and a column for each noise. x0 and Q give those numbers",
}


@dataclass(frozen=True)
class BatchedFunction:
    """`reads_step`: it needs k as a Python number. `trainable`: it holds parameters that need gradients."""

    name: str
    function: Callable[..., Any]
    shape: Shape
    reads_step: bool = False
    trainable: bool = False

    def values(self, x: Tensor, b: Tensor | None, u: Tensor | None, k: Tensor) -> Tensor:
        """`(rows, 1, series)`, or `(rows, cols, series)` for G."""
        result = self._across(x[:, 0], None if b is None else b[:, 0], u, k)
        return result if len(self.shape) == 2 else result.unsqueeze(1)

    def linearized(self, x: Tensor, b: Tensor | None, u: Tensor | None, k: Tensor) -> tuple[Tensor, ...]:
        """The value, its Jacobian by x and, if there is a bias, its Jacobian by b."""
        points = (x[:, 0],) if b is None else (x[:, 0], b[:, 0])
        value, *jacobians = with_jacobians(lambda x, b=None: self._across(x, b, u, k), *points)
        return value.unsqueeze(1), *jacobians

    def at_points(self, x: Tensor, b: Tensor | None, u: Tensor | None, k: Tensor) -> Tensor:
        """At each column of x and b: `(rows, points, series)`, or `(rows, cols, points, series)` for G."""
        _, points, series = x.shape
        x, b, u = map_tensors(lambda part: part.expand(-1, points, series).flatten(1).unsqueeze(1), (x, b, u))
        return self._across(x[:, 0], None if b is None else b[:, 0], u, k).unflatten(-1, (points, series))

    def _across(self, x: Tensor, b: Tensor | None, u: Tensor | None, k: Tensor) -> Tensor:
        series = x.shape[-1]
        u = None if u is None else u[:, 0].expand(-1, series)
        k = k[0, 0, 0] if self.reads_step else k[0, 0].expand(series)
        return over_batch(self.one_series, x, b, u, k)

    def one_series(self, x: Tensor, b: Tensor | None, u: Tensor | None, k: Tensor) -> Tensor:
        result = self.function(x, k) if self.name == "G" else self.function(x, b, u, k)
        if not isinstance(result, Tensor):
            raise InputError(
                f"{self.name} must return one tensor, but returned a {type(result).__name__}. "
                "Join entries with torch.stack([...]), and use torch functions, not NumPy or math."
            )
        if result.dtype != x.dtype:
            if result.dtype != torch.float64:
                raise InputError(
                    f"{self.name} must return {x.dtype}, the dtype of the data, but returned {result.dtype}. "
                    "Make its constants with x.new_tensor(...), and do not convert its arguments."
                )
            result = result.to(x.dtype)
        if result.shape == self.shape:
            return result
        if result.ndim < len(self.shape) and _long_axes(result.shape) == _long_axes(self.shape):
            return result.reshape(self.shape)
        raise InputError(
            f"{self.name} must return shape {self.shape}, but returned {tuple(result.shape)} for x of shape "
            f"{tuple(x.shape)}. It handles one step of one series, and returns {_SIZED_BY[self.name]}."
        )


def _long_axes(shape: Shape) -> list[int]:
    return [size for size in shape if size != 1]


def batched_functions(
    model: NonlinearModel, x: Tensor, b: Tensor | None, u: Tensor | None, k: Tensor
) -> dict[str, BatchedFunction]:
    """f, h and, if it is a function, G, each tried at the first series of these arguments."""
    shapes = {"f": (model.states,), "h": (model.sensors,), "G": (model.states, model.noises)}
    x, b, u = map_tensors(lambda part: part.detach()[..., :1], (x, b, u))
    return {
        name: _tried(BatchedFunction(name, function, shape), x, b, u, k)
        for name, shape in shapes.items()
        if callable(function := getattr(model, name))
    }


def _tried(
    function: BatchedFunction, x: Tensor, b: Tensor | None, u: Tensor | None, k: Tensor
) -> BatchedFunction:
    function = replace(function, trainable=_call_once(function, x, b, u, k).requires_grad)
    x, b, u = map_tensors(lambda part: part.repeat(1, 1, 2), (x, b, u))
    for candidate in (function, replace(function, reads_step=True)):
        try:
            candidate.values(x, b, u, k)
        except Exception as error:
            fault = error
        else:
            return candidate
    raise InputError(
        f"{function.name} works for one series, but cannot be vectorised over a batch. Write "
        "torch.where(condition, a, b) for an `if` on x, b or u; torch.stack([...]) for torch.tensor([...]) "
        "or for filling a new tensor; and torch functions for math, NumPy, float() and .item(). It must draw "
        f"no random numbers. torch.vmap said: {_brief(fault)}"
    ) from fault


def _call_once(function: BatchedFunction, x: Tensor, b: Tensor | None, u: Tensor | None, k: Tensor) -> Tensor:
    given = {"x": x[:, 0, 0], "k": k[0, 0, 0]}
    if function.name != "G":
        given |= {name: part[:, 0, 0] for name, part in (("b", b), ("u", u)) if part is not None}
    copies = {name: value.clone() for name, value in given.items()}
    versions = {name: copy._version for name, copy in copies.items()}
    try:
        result = function.one_series(copies["x"], copies.get("b"), copies.get("u"), copies["k"])
    except InputError:
        raise
    except Exception as error:
        got = ", ".join(
            f"{name} of shape {tuple(value.shape)}" for name, value in given.items() if name != "k"
        )
        raise InputError(
            f"{function.name} failed on {got}, in {x.dtype}, with {_brief(error)} {_cure(error, b, u)}"
        ) from error
    for name, copy in copies.items():
        if copy._version != versions[name]:
            raise InputError(
                f"{function.name} writes to its argument {name}. Build a new tensor instead: "
                f"{name} = {name} + ... for {name} += ..., and torch.stack([...]) for {name}[i] = ..."
            )
    return result


def _cure(error: Exception, b: Tensor | None, u: Tensor | None) -> str:
    text = str(error)
    if "NoneType" in text and (b is None or u is None):
        cures = {"b is None, as the model has neither b0 nor Pb0.": b, "u is None, as no input was given.": u}
        return " ".join(cure for cure, argument in cures.items() if argument is None)
    if "indices" in text or "an index" in text:
        return "k is a floating-point tensor: index with k.long()."
    if any(word in text for word in ("dtype", "scalar type", "device")):
        return "Its constants must follow the data: write A.to(x), or x.new_tensor(...)."
    return "It gets 1-D tensors, whose sizes come from x0, b0 and the last axis of u."


def _brief(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200].rstrip('.')}."
