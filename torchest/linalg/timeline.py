"""Sequences over time, held as `(rows, cols, time, groups)`.

A sequence shorter than the record holds its last value to the end, so a constant has length 1 and a
covariance that has settled stops there. A group is a set of series that share their covariances.
Functions here take a tensor or a nested tuple of them; other fields pass through.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchest.linalg.memory import require_memory

TIME = 2
# Matrices with more rows than this are multiplied by BLAS, which wants each in one piece.
_LARGE_MATRIX = 9
_HUGE_PAGE_BYTES = 4 << 20


def _maker(tree: tuple) -> Callable[[Any], tuple]:
    return getattr(type(tree), "_make", tuple)


def map_tensors(function: Callable[[Tensor], Any], tree: Any) -> Any:
    if isinstance(tree, Tensor):
        return function(tree)
    if isinstance(tree, tuple):
        return _maker(tree)([map_tensors(function, branch) for branch in tree])
    return tree


def tensors(tree: Any) -> Iterator[Tensor]:
    if isinstance(tree, Tensor):
        yield tree
    elif isinstance(tree, tuple):
        for branch in tree:
            if isinstance(branch, Tensor):
                yield branch
            elif isinstance(branch, tuple):
                yield from tensors(branch)


def needs_gradient(*trees: Any) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors(trees))


def is_transformed() -> bool:
    """Forward-mode derivatives, `torch.func` and `torch.compile` see only torch's own operations."""
    if torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0:
        return True
    return torch.compiler.is_compiling()


def constant_from(tree: Any) -> int:
    """The step from which nothing in the tree changes."""
    return max(tensor.shape[TIME] for tensor in tensors(tree)) - 1


def window(tree: Any, start: int, stop: int) -> Any:
    """Steps `start` to `stop`: of full length, or of length 1 where constant over them."""

    def cut(values: Tensor) -> Tensor:
        if values.shape[TIME] <= start + 1:
            return values if values.shape[TIME] == 1 else values[:, :, -1:]
        return stretch(values[:, :, start:stop], stop - start)

    return map_tensors(cut, tree)


def aligned(tree: Any) -> Any:
    """With all sequences that vary of one length, so that they can be combined."""
    return window(tree, 0, constant_from(tree) + 1)


def stretch(values: Tensor, steps: int) -> Tensor:
    """Exactly `steps` values, with the last one written out."""
    rows, cols, length, groups = values.shape
    if length >= steps:
        return values[:, :, :steps]
    return joined([values, values[:, :, -1:].expand(rows, cols, steps - length, groups)])


def reverse_time(tree: Any) -> Any:
    return map_tensors(lambda values: values.flip(TIME), tree)


def packed(tree: Any) -> Any:
    """With time and groups adjacent in memory, which is what work on all steps at once wants."""
    return map_tensors(Tensor.contiguous, tree)


def spans(start: int, stop: int, length: int, reverse: bool = False) -> list[tuple[int, int]]:
    """Cut the steps into pieces of at most `length`, in the order that they are visited."""
    pieces = [(first, min(first + length, stop)) for first in range(start, stop, length)]
    return pieces[::-1] if reverse else pieces


def sum_over_time(values: Tensor, steps: int) -> Tensor:
    """The sum over the whole record, repeated steps included; the time axis is kept."""
    total = values.sum(TIME, keepdim=True)
    repeats = steps - values.shape[TIME]
    return total + repeats * values[:, :, -1:] if repeats else total


def totals_so_far(values: Tensor) -> Tensor:
    """Entry k is the sum of the first k values, so there is one more entry than there are values."""
    return torch.cat([torch.zeros_like(values[:, :, :1]), values.cumsum(TIME)], TIME)


def add_to_head(values: Tensor, head: Tensor) -> Tensor:
    """Add to the first steps of a sequence that the caller owns and gives up."""
    length = head.shape[TIME]
    if needs_gradient(values, head):
        return torch.cat([values[:, :, :length] + head, values[:, :, length:]], TIME)
    values[:, :, :length].add_(head)
    return values


def allocate(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Uninitialised memory.

    On a CPU the first touch of each page costs more than the arithmetic done on it. NumPy asks the
    system for huge pages and torch does not, so large buffers come from NumPy.
    """
    if like.is_cpu and (needed := math.prod(shape) * like.element_size()) >= _HUGE_PAGE_BYTES:
        require_memory(needed, like.device, "One array of this computation")
        return torch.from_numpy(np.empty(shape, dtype=f"f{like.element_size()}"))
    return like.new_empty(shape)


def _room(rows: int, cols: int, steps: int, groups: int, like: Tensor) -> Tensor:
    """With each step in one piece, and within it each large matrix, or else each entry of all the groups."""
    if min(rows, cols) > _LARGE_MATRIX:
        return allocate((steps, groups, rows, cols), like).permute(2, 3, 0, 1)
    return allocate((steps, rows, cols, groups), like).permute(1, 2, 0, 3)


def joined(pieces: Sequence[Tensor]) -> Tensor:
    """One after the other in time, in new memory."""
    rows, cols, _, groups = pieces[0].shape
    if needs_gradient(*pieces) or is_transformed() or pieces[0].dtype is torch.bool:
        return torch.cat([piece.permute(2, 0, 1, 3) for piece in pieces]).permute(1, 2, 0, 3)
    room, start = _room(rows, cols, sum(piece.shape[TIME] for piece in pieces), groups, pieces[0]), 0
    for piece in pieces:
        room[:, :, start : (start := start + piece.shape[TIME])].copy_(piece)
    return room


class Track:
    """Collects a sequence, in pieces that come in any order.

    It writes into one buffer. If it is `differentiable` it joins the pieces at the end, because autograd
    would copy the whole buffer for every write.
    """

    def __init__(self, steps: int, differentiable: bool) -> None:
        self._steps, self._differentiable = steps, differentiable
        self._pieces: dict[int, Tensor] = {}
        self._buffer: Tensor | None = None

    def put(self, start: int, values: Tensor) -> None:
        rows, cols, length, groups = values.shape
        if self._differentiable:
            self._pieces[start] = values
            return
        if self._buffer is None:
            self._buffer = _room(rows, cols, self._steps, groups, values)
        self._buffer[:, :, start : start + length].copy_(values)

    def result(self) -> Tensor:
        return joined([x for _, x in sorted(self._pieces.items())]) if self._buffer is None else self._buffer
