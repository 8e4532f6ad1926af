"""Checks measurements and inputs against a model."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.linalg.layout import Shape
from torchest.linalg.memory import require_memory
from torchest.linalg.small import precise
from torchest.models.base import Model
from torchest.models.validation.arrays import (
    ArrayLike,
    as_tensor,
    common_batch,
    entry,
    first_index,
    follow,
    require_finite,
)
from torchest.models.validation.matrices import COVARIANCES, over_time
from torchest.models.validation.refusals import reason_for

# The least that any estimator holds: the data and their innovations.
_COPIES_OF_DATA = 2


@dataclass(frozen=True, eq=False)
class Measurements:
    """Validated data. `y` is `(..., T, m)`, with zero in place of gaps and infinities.

    `observed` has the shape of y, and is None if there are no gaps. `corrupt` marks the series of y that
    hold an infinity, and is None if none does. `batch` is the batch shape of the model and data together.
    """

    y: Tensor
    u: Tensor | None
    observed: Tensor | None
    corrupt: Tensor | None
    batch: Shape

    @property
    def steps(self) -> int:
        return self.y.shape[-2]

    def widened(self) -> "Measurements":
        """In float64, on the CPU if the data's device has none."""
        y = precise(self.y)
        observed, corrupt = (None if x is None else x.to(y.device) for x in (self.observed, self.corrupt))
        return Measurements(y, None if self.u is None else precise(self.u), observed, corrupt, self.batch)


def require_model(model: object, kind: type[Model], function: str) -> None:
    if not isinstance(model, kind):
        raise InputError(
            f"{function} takes a {kind.__name__} as its first argument, but got a {type(model).__name__}."
            + reason_for(function, model)
        )


def read_series(name: str, values: ArrayLike, size: int | None, what: str) -> Tensor:
    """`(..., T, size)`; a 1-D array is one scalar series. `what` names the columns, such as "sensors"."""
    tensor = as_tensor(name, values)
    shape = tuple(tensor.shape)
    if tensor.ndim == 1:
        tensor = tensor.unsqueeze(-1)
    if tensor.ndim == 0 or tensor.numel() == 0:
        raise InputError(f"{name} must be (..., T, {what}) with at least one step, but has shape {shape}.")
    require_memory(_COPIES_OF_DATA * 8 * tensor.numel(), tensor.device, f"{name} of shape {shape}")
    if size is None or tensor.shape[-1] == size:
        return tensor
    cure = f"Give one column for each of the model's {what}."
    if len(shape) > 1 and shape[-2] == size:
        flipped = (*shape[:-2], shape[-1], size)
        cure = f"Time runs down the rows: pass the transpose, with shape {flipped}."
    elif size == 1:
        cure = f"For a batch of scalar series, add a last axis: {name}[..., None]."
        if what == "sensors":
            cure += " For several sensors, give C a row for each, or a nonlinear model's R an entry for each."
    raise InputError(
        f"{name} must have shape (..., T, {size}) for a model with {what} = {size}, "
        f"but has shape {shape}. {cure}"
    )


def read_inputs(u: ArrayLike, inputs: int | None, steps: int, span: str = "steps") -> Tensor | None:
    """u `(..., steps, inputs)`. `inputs` is None for a model that takes any u, or none."""
    if u is None:
        if inputs:
            raise InputError(f"The model has B or D, so u is required, with shape (..., {steps}, {inputs}).")
        return None
    if inputs == 0:
        raise InputError("u was given, but the model has neither B nor D, so u would have no effect.")
    tensor = read_series("u", u, inputs, "inputs")
    if tensor.shape[-2] != steps:
        raise InputError(
            f"u must have one row for each of the {steps} {span}, but has shape {tuple(tensor.shape)}."
        )
    require_finite(
        "u", tensor, " Inputs must be known at every step: fill the gaps, say with the last value."
    )
    return tensor


def split_gaps(y: Tensor) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """y with zero for gaps and infinities, where it was observed, and which series hold an infinity."""
    if math.isfinite(y.detach().sum()):
        return y, None, None
    infinite, gaps = y.isinf(), y.isnan()
    corrupt = infinite.flatten(-2).any(-1) if infinite.any() else None
    if corrupt is not None and y.ndim == 2:
        index = first_index(infinite)
        raise InputError(f"{entry('y', index)} is {y[index].item()}. Mark a missing measurement with NaN.")
    return torch.where(gaps | infinite, 0.0, y), ~gaps if gaps.any() else None, corrupt


def read_measurements(model: Model, y: ArrayLike, u: ArrayLike, *, any_inputs: bool = False) -> Measurements:
    """The data decide the device and dtype: u follows y."""
    y = read_series("y", y, model.sensors, "sensors")
    steps = y.shape[-2]
    model._require_steps(steps, "y has")
    u = read_inputs(u, None if any_inputs else model.inputs, steps)
    batches = {**model._batches(), "y": tuple(y.shape[:-2]), "u": () if u is None else tuple(u.shape[:-2])}
    batch = common_batch(batches)
    needed = _COPIES_OF_DATA * 8 * math.prod(batch) * steps * model.sensors
    require_memory(needed, y.device, f"A batch of {math.prod(batch):,} series of {steps:,} steps")
    y, observed, corrupt = split_gaps(without_sensors_off(model, y))
    return Measurements(y, None if u is None else follow(u, y), observed, corrupt, batch)


def without_sensors_off(model: Model, y: Tensor, steps: slice = slice(None)) -> Tensor:
    """y, which holds these steps, with gaps where R switches a sensor off."""
    if (off := getattr(model, "_off", None)) is None:
        return y
    unstated = over_time(model.R).diagonal(dim1=-2, dim2=-1).isnan()  # type: ignore[attr-defined]
    off, unstated = (
        x.to(y.device) if x.shape[-2] == 1 else x[..., steps, :].to(y.device) for x in (off, unstated)
    )
    if (measured := unstated & ~y.isnan()).any():
        raise InputError(
            f"R is NaN where {entry('y', first_index(measured))} was measured. Give its variance, or "
            "make y NaN."
        )
    return torch.where(off, torch.nan, y)


def matrices_like(model: Model, like: Tensor, results: torch.dtype | None = None) -> dict[str, Tensor]:
    """The model's matrices but for the start's, `(..., T or 1, rows, cols)`, on the device of `like`."""
    return {
        name: matrix_like(name, over_time(value), like, results)
        for name, value in model._matrices().items()
        if len(model._AXES[name]) == 2 and name not in ("P0", "Pb0")
    }


def matrix_like(name: str, values: Tensor, like: Tensor, results: torch.dtype | None = None) -> Tensor:
    """A model's matrix in the dtype of `like`, if that of the `results`, by default the same, can hold it."""
    if values.dtype == torch.float64 and (results or like.dtype) == torch.float32:
        size, limits = values.detach().abs(), torch.finfo(torch.float32)
        is_variance = name in COVARIANCES
        size = size.diagonal(dim1=-2, dim2=-1) if is_variance else size
        lost = (size > limits.max) & size.isfinite() | (size > 0) & (size < limits.tiny) & is_variance
        if lost.any():
            raise InputError(
                f"{name} holds {size[first_index(lost)].item():.3g}, which is out of the range of float32, "
                "the dtype of the data. Pass the data as float64, or change units."
            )
    return follow(values, like)
