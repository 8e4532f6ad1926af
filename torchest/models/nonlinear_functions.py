"""Tries the user's f, h and G, and says what to change if they cannot run across a batch."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchest.engine.functions import Function
from torchest.errors import InputError
from torchest.linalg.layout import Shape
from torchest.models.nonlinear import NonlinearModel

_SIZED_BY = {
    "f": "one entry for each state. x0 gives the number of states",
    "h": "one entry for each sensor. R gives the number of sensors",
    "G": "a row for each state and a column for each noise. x0 and Q give those numbers",
}


def _checked(
    name: str, function: Callable[..., Any], shape: Shape, x: Tensor, *rest: Tensor | None
) -> Tensor:
    result = function(x, *rest)
    if not isinstance(result, Tensor):
        raise InputError(
            f"{name} must return one tensor, but returned a {type(result).__name__}. "
            "Join entries with torch.stack([...]), and use torch functions, not NumPy or math."
        )
    if result.dtype != x.dtype:
        if result.dtype != torch.float64:
            raise InputError(
                f"{name} must return {x.dtype}, the dtype of the data, but returned {result.dtype}. "
                "Make its constants with x.new_tensor(...), and do not convert its arguments."
            )
        result = result.to(x.dtype)
    if result.shape == shape:
        return result
    if result.ndim < len(shape) and _long_axes(result.shape) == _long_axes(shape):
        return result.reshape(shape)
    raise InputError(
        f"{name} must return shape {shape}, but returned {tuple(result.shape)} for x of shape "
        f"{tuple(x.shape)}. It handles one step of one series, and returns {_SIZED_BY[name]}."
    )


def _long_axes(shape: Shape) -> list[int]:
    return [size for size in shape if size != 1]


def checked_functions(
    model: NonlinearModel, x: Tensor, b: Tensor | None, u: Tensor | None, k: Tensor
) -> dict[str, Function]:
    """f, h and, if it is a function, G.

    Each is tried at the first series of these `(size, 1, time, groups)`.
    """
    shapes = {"f": (model.states,), "h": (model.sensors,), "G": (model.states, model.noises)}
    first = {
        name: own if own is None else own[:, 0, 0, 0].detach().clone()
        for name, own in zip("xbuk", (x, b, u, k), strict=True)
    }
    first["k"] = k[0, 0, 0, 0].clone()
    functions = {}
    for name, shape in shapes.items():
        if callable(given := getattr(model, name)):
            arguments = {own: first[own] for own in ("xk" if name == "G" else "xbuk")}
            size = shape[0], model.noises if name == "G" else 1
            function = Function(name, partial(_checked, name, given, shape), size, tuple(arguments.values()))
            functions[name] = _vectorised(
                replace(function, trainable=_call_once(function, arguments).requires_grad)
            )
    return functions


def _vectorised(function: Function) -> Function:
    pair = [x.view(-1, 1, 1, 1).repeat(1, 1, 1, 2) for x in function.example if x is not None]
    for candidate in (function, replace(function, reads_step=True)):
        try:
            candidate.evaluate((tuple(x is not None for x in function.example), 0), pair)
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


def _call_once(function: Function, arguments: dict[str, Tensor | None]) -> Tensor:
    given = {name: value for name, value in arguments.items() if value is not None}
    copies = {name: value.clone() for name, value in given.items()}
    versions = {name: copy._version for name, copy in copies.items()}
    try:
        result = function.one_series(*map(copies.get, arguments))
    except InputError:
        raise
    except Exception as error:
        got = ", ".join(
            f"{name} of shape {tuple(value.shape)}" for name, value in given.items() if name != "k"
        )
        raise InputError(
            f"{function.name} failed on {got}, in {given['x'].dtype}, with {_brief(error)} "
            f"{_cure(error, given.get('b'), given.get('u'))}"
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
