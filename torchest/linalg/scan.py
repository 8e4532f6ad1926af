"""Maps that compose, and the scan that applies T of them in about log T rounds."""

from typing import NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from torchest.linalg.small import (
    add_product,
    product,
    sandwich,
    solve_shifted,
    symmetrize,
    transpose,
)
from torchest.linalg.timeline import TIME, map_tensors, stretch


class AffineMap(NamedTuple):
    """s -> F s + offset"""

    F: Tensor
    offset: Tensor

    def __call__(self, state: Tensor) -> Tensor:
        return add_product(self.offset, self.F, state)

    def then(self, later: Self) -> "AffineMap":
        return AffineMap(product(later.F, self.F), later(self.offset))


class RiccatiMap(NamedTuple):
    """P -> F (I + P J)^-1 P F' + Q. Without J it is the Lyapunov map P -> F P F' + Q."""

    F: Tensor
    Q: Tensor
    J: Tensor | None = None

    def __call__(self, cov: Tensor) -> Tensor:
        if self.J is not None:
            cov = solve_shifted(cov, self.J, cov)
        return symmetrize(sandwich(self.F, cov, self.Q))

    def then(self, later: Self) -> "RiccatiMap":
        if self.J is None or later.J is None:
            return RiccatiMap(product(later.F, self.F), later(self.Q))
        both = torch.cat(torch.broadcast_tensors(self.F, self.Q), 1)
        F, Q = solve_shifted(self.Q, later.J, both).chunk(2, 1)
        J = add_product(self.J, transpose(self.F), product(later.J, F))
        return RiccatiMap(product(later.F, F), symmetrize(sandwich(later.F, Q, later.Q)), symmetrize(J))

    def closed_loop(self, cov: Tensor) -> Tensor:
        """The matrix L for which a small change dP of `cov` comes out as L dP L'."""
        if self.J is None:
            return self.F
        return transpose(solve_shifted(self.J, cov, transpose(self.F)))


Map = TypeVar("Map", AffineMap, RiccatiMap)


def _every_other(maps: Map, first: int, stop: int) -> Map:
    return map_tensors(lambda x: x if x.shape[TIME] == 1 else x[:, :, first:stop:2].contiguous(), maps)


def scan(maps: Map, start: Tensor, steps: int) -> Tensor:
    """The start and the value after each of `steps` maps: `steps + 1` values along the time axis.

    For a constant map this is the doubling algorithm.
    """
    if steps == 0:
        return start
    pairs = steps // 2
    at_even = start
    if pairs:
        doubled = _every_other(maps, 0, 2 * pairs).then(_every_other(maps, 1, steps))
        at_even = scan(doubled, start, pairs)
    at_odd = _every_other(maps, 0, steps)(at_even[:, :, : steps - pairs])
    rows, cols, _, groups = at_odd.shape
    values = at_odd.new_empty(rows, cols, steps + 1, groups)
    values[:, :, 0::2] = at_even
    values[:, :, 1::2] = at_odd
    return values


def delay(values: Tensor, steps: int, fill: Tensor) -> Tensor:
    """Shift a full-length sequence later in time, or earlier for negative steps, filling what is freed."""
    rows, cols, length, groups = values.shape
    count = min(abs(steps), length)
    padding = fill.expand(rows, cols, count, groups)
    pieces = [padding, values[:, :, : length - count]] if steps > 0 else [values[:, :, count:], padding]
    return torch.cat(pieces, TIME)


def look_ahead(maps: Map, steps: int, width: int) -> Map:
    """For each step k, the maps of steps k + width down to k + 1 as one, applied to zero.

    Steps past the end count as zero maps. The cost grows with the logarithm of the width.
    """

    def later(maps: Map, by: int) -> Map:
        return map_tensors(lambda values: delay(values, -by, values.new_zeros(())), maps)

    run = later(map_tensors(lambda values: stretch(values, steps), maps), 1)
    total = None
    covered, length = 0, 1
    while covered < width:
        if width & length:
            total = run if total is None else later(run, covered).then(total)
            covered += length
        if covered < width:
            run = later(run, length).then(run)
            length *= 2
    return map_tensors(torch.zeros_like, run) if total is None else total
