"""Turns what users pass (tensors, arrays, lists, data frames, numbers) into tensors."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.linalg.layout import Shape, broadcast_shapes
from torchest.models.validation.trials import marking, plain

ArrayLike: TypeAlias = Any


def as_tensor(name: str, value: ArrayLike) -> Tensor:
    """A float32 or float64 tensor. It may share the caller's memory, so it must not be written to."""
    if isinstance(value, list | tuple) and holds_array(value):
        return _stack(name, [as_tensor(name, item) for item in value])
    tensor = plain(value) if isinstance(value, Tensor) else torch.from_numpy(_as_array(name, value))
    if torch._C._functorch.is_batchedtensor(tensor):
        raise InputError(
            f"{name} comes from torch.vmap, which is not needed: leading axes are already batched. "
            "Pass the whole batch, as (..., T, sensors) for y."
        )
    if tensor.is_complex():
        raise InputError(f"{name} must be real, but is complex. Use real and imaginary parts as two entries.")
    if not tensor.is_floating_point():
        return tensor.float() if tensor.device.type == "mps" else tensor.double()
    if tensor.dtype not in (torch.float32, torch.float64):
        raise InputError(f"{name} must be float32 or float64, but is {tensor.dtype}. Convert it first.")
    return tensor


def holds_array(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(holds_array(item) for item in value if not isinstance(item, float))
    # NumPy would drop the mask of an array in a list, and a frame's index with its order.
    return isinstance(value, Tensor | np.ma.MaskedArray) or hasattr(value, "to_numpy")


def _stack(name: str, items: list[Tensor]) -> Tensor:
    if len({item.shape for item in items}) > 1:
        raise InputError(f"{name} has rows of different lengths. Pad shorter records with NaN.")
    device = next((item.device for item in items if item.device.type != "cpu"), items[0].device)
    return torch.stack([item.to(device) for item in items])


def _as_array(name: str, value: ArrayLike) -> np.ndarray:
    if value is None:
        raise InputError(f"{name} is required, but is None.")
    _require_time_order(name, getattr(value, "index", None))
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and hasattr(value, "to_numpy"):
            array = value.to_numpy(dtype=np.float64, na_value=np.nan)
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
        if array.dtype.kind not in "fciub":
            raise TypeError(f"its type is {array.dtype}")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be a rectangular array of numbers, but is not ({error}). "
            "Leave out text, turn dates into numbers such as seconds, and pad shorter records with NaN."
        ) from None
    if array.dtype.kind in "iub" or array.dtype == np.longdouble:
        array = array.astype(np.float64)
    if isinstance(value, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(value), np.nan, array)
    return np.require(array, array.dtype.newbyteorder("="), ["C", "W"])


def _require_time_order(name: str, index: Any) -> None:
    """Of a data frame's rows. Row numbers without a name say nothing about time."""
    if (
        name not in ("y", "u")
        or not hasattr(index, "is_monotonic_increasing")
        or index.is_monotonic_increasing
    ):
        return
    kind = getattr(index.dtype, "kind", "")
    is_time = (
        kind in "Mm" or str(index.dtype).startswith("period") or index.inferred_type in ("date", "datetime")
    )
    if is_time or (index.is_monotonic_decreasing and (kind == "f" or (kind in "iu" and index.name))):
        raise InputError(f"{name} has a time index that runs backwards. Sort it, with {name}.sort_index().")


def follow(tensor: Tensor, like: Tensor) -> Tensor:
    """On the device and in the dtype of `like`. Narrows before it moves, as MPS has no float64."""
    if tensor.dtype == like.dtype and tensor.device == like.device:
        return tensor
    if like.dtype == torch.float32:
        return tensor.to(like.dtype).to(like.device)
    return tensor.to(like.device).to(like.dtype)


def first_index(mask: Tensor) -> Shape:
    return tuple(mask.nonzero()[0].tolist())


def entry(name: str, index: Shape) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def require_finite(name: str, tensor: Tensor, cure: str = "") -> None:
    if not math.isfinite(tensor.detach().sum()) and not (finite := tensor.isfinite()).all():
        index = first_index(~finite)
        message = f"{name} must be finite, but {entry(name, index)} is {tensor[index].item()}.{cure}"
        raise marking(InputError(message), ~finite)


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, Tensor) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, but is {value!r}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, but is {value!r}.")
    return bool(value)


def common_batch(shapes: Mapping[str, Shape]) -> Shape:
    """The shape that all these named batch shapes broadcast to."""
    try:
        return broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise InputError(
            f"The leading (batch) axes must broadcast, but {listed}. "
            "If an axis of a matrix is time, wrap the matrix in PerStep."
        ) from None
