"""Reads a nested list whose entries are tensors with batch axes, such as `[[1, dt], [0, phi]]`."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.models.validation.arrays import ArrayLike, as_tensor, common_batch
from torchest.models.validation.trials import TrialTensor, batch_axes


class Interpretation(NamedTuple):
    """The first `batch` axes are batch axes, however few are left. So a batch of numbers is no diagonal."""

    tensor: Tensor
    batch: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.tensor.shape[self.batch :])


def interpretations(name: str, value: ArrayLike, per_step: bool = False) -> list[Interpretation]:
    """What the value can mean. A list's arrays are taken as its rows, or else as batches of entries."""
    if not isinstance(value, list | tuple):
        return [Interpretation(as_tensor(name, value), batch_axes(name, value))]
    arrays = [leaf for leaf in _leaves(value) if isinstance(leaf, Tensor | np.ndarray) and leaf.ndim]
    if any(isinstance(leaf, TrialTensor) for leaf in arrays):
        return [_of_entries(name, value, per_step)]
    if not arrays or _nesting(value) is None:
        return [Interpretation(as_tensor(name, value))]
    try:
        stacked = Interpretation(as_tensor(name, value))
    except InputError:
        if len({leaf.shape for leaf in arrays}) > 1 and len(_nesting(value) or ()) == 1:
            raise
        return [_of_entries(name, value, per_step)]
    could_be_entries = not per_step and all(isinstance(leaf, Tensor) for leaf in arrays)
    return [stacked, _of_entries(name, value, per_step)] if could_be_entries else [stacked]


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple):
        for item in value:
            yield from _leaves(item)
    else:
        yield value


def _nesting(value: Any) -> tuple[int, ...] | None:
    """The shape of the lists themselves, or None if they are ragged."""
    if not isinstance(value, list | tuple):
        return ()
    inner = {_nesting(item) for item in value}
    return None if len(inner) != 1 or (shape := inner.pop()) is None else (len(value), *shape)


def _of_entries(name: str, value: Any, per_step: bool) -> Interpretation:
    if (nesting := _nesting(value)) is None:
        raise InputError(f"{name} has rows of different lengths. Give each row as a list of its entries.")
    leaves = [Interpretation(as_tensor(name, leaf), batch_axes(name, leaf)) for leaf in _leaves(value)]
    # A parameter holds for every step; elsewhere, one with axes of its own is a row.
    entries = [x.tensor[..., None] if per_step and x.batch and not x.shape else x.tensor for x in leaves]
    row = 0 if per_step else max(len(leaf.shape) if leaf.batch else 0 for leaf in leaves)
    shape = common_batch({f"entry {i} of {name}": tuple(entry.shape) for i, entry in enumerate(entries)})
    device = next((entry.device for entry in entries if not entry.is_cpu), entries[0].device)
    axis = len(shape) - row
    stacked = torch.stack([entry.to(device).expand(shape) for entry in entries], axis)
    return Interpretation(stacked.unflatten(axis, nesting), axis - per_step)
