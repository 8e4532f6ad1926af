"""Converts between the caller's batch axes and the groups and series that the recursions work on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from torch import Tensor

from torchest.linalg.timeline import TIME, stretch

Shape = tuple[int, ...]
broadcast_shapes = lru_cache(maxsize=256)(np.broadcast_shapes)


@dataclass(frozen=True)
class Layout:
    """A group is the series that share their covariances, having the same matrices and the same gaps.

    Batch axes along which the matrices differ count groups; the others count the series of each group.
    """

    batch: Shape
    group_shape: Shape

    @staticmethod
    def of(matrix_batches: Sequence[Shape], other_batches: Sequence[Shape]) -> "Layout":
        batch = broadcast_shapes(*matrix_batches, *other_batches)
        return Layout(batch, broadcast_shapes((1,) * len(batch), *matrix_batches))

    @property
    def groups(self) -> int:
        return math.prod(self.group_shape)

    @property
    def series(self) -> int:
        return math.prod(self.batch) // self.groups

    @property
    def _order(self) -> list[int]:
        return sorted(range(len(self.batch)), key=lambda axis: self.group_shape[axis] == 1)

    def pack_matrices(self, matrices: Tensor) -> Tensor:
        """`(..., T, rows, cols)` to `(rows, cols, T, groups)`; one group if all share them."""
        tail = matrices.shape[-3:]
        if matrices.shape[:-2] == (1,):
            return matrices.contiguous().view(*tail[1:], 1, 1)
        if math.prod(matrices.shape[:-3]) > 1:
            matrices = matrices.expand(*self.group_shape, *tail)
        packed = matrices.reshape(-1, *tail).permute(2, 3, 1, 0)
        return packed.contiguous() if tail[0] == 1 else packed

    def unpack_matrices(self, matrices: Tensor) -> Tensor:
        """`(rows, cols, T, groups)` to `(*group_shape, T, rows, cols)`, or with no batch if shared."""
        shape = self.group_shape if matrices.shape[-1] > 1 else ()
        return matrices.permute(3, 2, 0, 1).reshape(*shape, matrices.shape[TIME], *matrices.shape[:2])

    def unpack_covariances(self, covs: Tensor, steps: int) -> Tensor:
        """To `(*batch, steps, n, n)`, as an expanded view where series share them."""
        return self.unpack_matrices(stretch(covs, steps)).expand(*self.batch, -1, -1, -1)

    def pack_vectors(self, vectors: Tensor) -> Tensor:
        """`(..., T, size)` to `(size, series, T, groups)`."""
        if not self.batch:
            return vectors.mT[:, None, :, None]
        tail = vectors.shape[-2:]
        ordered = vectors.expand(*self.batch, *tail).permute(*self._order, -2, -1)
        return ordered.reshape(self.groups, self.series, *tail).permute(3, 1, 2, 0)

    def unpack_vectors(self, vectors: Tensor) -> Tensor:
        """`(size, series, T, groups)` to `(*batch, T, size)`."""
        order = self._order
        size, _, steps, _ = vectors.shape
        ordered = vectors.permute(3, 1, 2, 0).reshape(*(self.batch[axis] for axis in order), steps, size)
        return ordered.permute(*(order.index(axis) for axis in range(len(order))), -2, -1)

    def unpack_numbers(self, numbers: Tensor) -> Tensor:
        """`(1, series, 1, groups)` to `batch`."""
        if not self.batch:
            return numbers.reshape(())
        return self.unpack_vectors(numbers.expand(1, self.series, 1, self.groups))[..., 0, 0]


def distinct(values: Tensor) -> Tensor:
    """Without the copies that an expanded view stands for."""
    return values[tuple(slice(0, 1) if stride == 0 else slice(None) for stride in values.stride())]
