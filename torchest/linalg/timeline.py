"""Sequences over time, held as `(rows, cols, time, groups)`.

A sequence shorter than the record holds its last value to the end, so a constant has length 1 and a
covariance that has settled stops there. A group is a set of series that share their covariances.
Functions here take a tensor or a nested tuple of them; other fields pass through.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor

Outputs = tuple[Tensor, ...]

TIME = 2
# Matrices with more rows than this are multiplied by BLAS, which wants each in one piece.
_LARGE_MATRIX = 9
_HUGE_PAGE_BYTES = 4 << 20


def _maker(tree: tuple) -> Callable[[Any], tuple]:
    return getattr(type(tree), "_make", tuple)


def map_tensors(function: Callable[[Tensor], Tensor], tree: Any) -> Any:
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
    repeats = values[:, :, -1:].expand(rows, cols, steps - length, groups)
    track = Track(steps, needs_gradient(values))
    track.put(0, values)
    track.put(length, repeats)
    return track.result()


def reverse_time(tree: Any) -> Any:
    return map_tensors(lambda values: values.flip(TIME), tree)


def packed(tree: Any) -> Any:
    """With time and groups adjacent in memory, which is what work on all steps at once wants."""
    return map_tensors(Tensor.contiguous, tree)


def each_step(tree: Any, steps: int, reverse: bool = False) -> Iterator[Any]:
    """The `(rows, cols, groups)` values of a window, step by step."""
    if isinstance(tree, tuple):
        return map(_maker(tree), zip(*(each_step(branch, steps, reverse) for branch in tree), strict=True))
    if not isinstance(tree, Tensor):
        return repeat(tree, steps)
    values = tree.unbind(TIME)
    if len(values) == 1:
        return repeat(values[0], steps)
    return reversed(values) if reverse else iter(values)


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
    if like.device.type == "cpu" and math.prod(shape) * like.element_size() >= _HUGE_PAGE_BYTES:
        return torch.from_numpy(np.empty(shape, dtype=f"f{like.element_size()}"))
    return like.new_empty(shape)


def _memory_order(rows: int, by_series: bool, by_lane: bool = False) -> tuple[int, ...]:
    """Axes, slowest first: each group's matrices or each series in one piece, or else each step."""
    if by_lane:
        return 3, 2, 0, 1
    if by_series:
        return 3, 1, 2, 0
    return (2, 3, 0, 1) if rows > _LARGE_MATRIX else (2, 0, 1, 3)


def _restore_axes(values: Tensor, order: tuple[int, ...]) -> Tensor:
    return values.permute([order.index(axis) for axis in range(4)])


class Track:
    """Collects one output of a recursion, in any order.

    It writes into one buffer. Where gradients are needed it keeps pieces and joins them at the end, because
    autograd would copy the whole buffer for every write. With a `base`, the outputs are added to it.
    """

    def __init__(
        self,
        steps: int,
        differentiable: bool,
        *,
        by_series: bool = False,
        by_lane: bool = False,
        base: Tensor | None = None,
    ) -> None:
        self._steps = steps
        self._order = partial(_memory_order, by_series=by_series, by_lane=by_lane)
        self._base = base
        self._pieces: dict[int, Tensor] = {}
        self._buffer = None if differentiable else base
        self.differentiable = differentiable
        self.adds = self._buffer is not None

    def reserve(self, start: int, shape: tuple[int, ...], like: Tensor) -> Tensor:
        """Room in the buffer for values of this shape, to be filled, or added to if `adds` is set."""
        rows, cols, length, groups = shape
        if self._buffer is None:
            full, order = (rows, cols, self._steps, groups), self._order(rows)
            self._buffer = _restore_axes(allocate(tuple(full[axis] for axis in order), like), order)
        return self._buffer.narrow(TIME, start, length)

    def put(self, start: int, values: Tensor) -> None:
        if self.differentiable:
            self._pieces[start] = values
        elif self.adds:
            self.reserve(start, values.shape, values).add_(values)
        else:
            self.reserve(start, values.shape, values).copy_(values)

    def result(self, stop: int | None = None) -> Tensor:
        if self._buffer is not None:
            return self._buffer[:, :, :stop]
        joined, *rest = (self._pieces[start] for start in sorted(self._pieces))
        if rest:
            order = self._order(len(joined))
            pieces = [piece.permute(order) for piece in (joined, *rest)]
            joined = _restore_axes(torch.cat(pieces, order.index(TIME)), order)
        return joined if self._base is None else joined + self._base


class Tracks:
    """One `Track` for each output of a step; the first may be added to `base`."""

    def __init__(
        self,
        steps: int,
        differentiable: bool,
        *,
        by_series: bool = False,
        by_lane: bool = False,
        base: Tensor | None = None,
    ) -> None:
        self._new = lambda base: Track(steps, differentiable, by_series=by_series, by_lane=by_lane, base=base)
        self._tracks = [self._new(base)]
        self.differentiable = differentiable

    def first(self, count: int) -> list[Track]:
        while len(self._tracks) < count:
            self._tracks.append(self._new(None))
        return self._tracks

    def put(self, start: int, outputs: tuple[Tensor, ...]) -> None:
        for track, values in zip(self.first(len(outputs)), outputs, strict=True):
            track.put(start, values)

    def results(self, stop: int | None = None) -> tuple[Tensor, ...]:
        return tuple(track.result(stop) for track in self._tracks)
