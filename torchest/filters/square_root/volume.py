"""What the measurements that resolve the diffuse part d add to the log-likelihood."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchest.engine.matrix import Matrix, where
from torchest.filters.kalman import LOG_ROOT_TWO_PI
from torchest.linalg.small import identity


class DiffuseVolume(NamedTuple):
    """Once all of d is resolved, that is the product of all pivots, whose logarithm is `of_pivots`.

    Until then it depends on the start's own coordinates, in which d has variance k I for a huge k (Koopman
    1997). `of_lengths` is that term. `origin` has the present d in those coordinates, as rows of length 1
    times `exp(exponent)`, which a mode that decays cannot make underflow.
    """

    unresolved: Any
    of_pivots: Any
    of_lengths: Any
    origin: Any
    exponent: Any

    @staticmethod
    def of(basis: Tensor) -> "DiffuseVolume":
        live = basis.any(0, keepdim=True).to(basis.dtype)
        count = live.sum(1, keepdim=True)
        return DiffuseVolume(count, 0 * count, 0 * count, identity(live.shape[1], live) * live, 0 * live)

    @property
    def logarithm(self) -> Tensor:
        return torch.where(self.unresolved == 0, self.of_pivots, self.of_lengths)

    def _in_origin(self, rows: Matrix) -> tuple[Matrix, Matrix]:
        """Rows on d as rows of length 1 on the start's d, and the logarithms of their lengths."""
        exponent = where(rows.equals(0), -math.inf, self.exponent)
        shift = where(rows.any(1), exponent.max(1), 0)
        rows = (rows * (exponent - shift).apply("exp")) @ self.origin
        squares = rows.square().sum(1)
        squares = squares + squares.equals(0)
        return rows * squares.apply("rsqrt"), shift + squares.log() / 2

    def measured(self, row: Matrix, pivot: Matrix, sees: Matrix) -> "DiffuseVolume":
        direction, length = self._in_origin(row)
        return DiffuseVolume(
            self.unresolved - sees,
            self.of_pivots + where(sees, abs(pivot).log() + LOG_ROOT_TWO_PI, 0),
            self.of_lengths + where(sees, length + LOG_ROOT_TWO_PI, 0),
            self.origin - self.origin @ direction.T @ direction,
            self.exponent,
        )

    def rebased(self, rows: Matrix, pivots: Matrix) -> "DiffuseVolume":
        """The new d is `rows` times the old."""
        origin, exponent = self._in_origin(rows)
        of_pivots = self.of_pivots + abs(pivots).log().sum()
        return self._replace(of_pivots=of_pivots, origin=origin, exponent=exponent.T)
