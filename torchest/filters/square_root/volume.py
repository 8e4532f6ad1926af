"""What the measurements that resolve the diffuse part d add to the log-likelihood."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchest.filters.kalman import LOG_ROOT_TWO_PI


class DiffuseVolume(NamedTuple):
    """Once all of d is resolved, that is the product of all pivots, whose logarithm is `of_pivots`.

    Until then it depends on the start's own coordinates, in which d has variance k I for a huge k (Koopman
    1997). `of_lengths` is that term. `origin` has the present d in those coordinates, as rows of length 1
    times `exp(exponent)`, which a mode that decays cannot make underflow.
    """

    unresolved: Tensor
    of_pivots: Tensor
    of_lengths: Tensor
    origin: Tensor
    exponent: Tensor

    @staticmethod
    def of(basis: Tensor) -> "DiffuseVolume":
        live = basis.any(-2, keepdim=True).to(basis.dtype)
        count = live.sum(-1, keepdim=True)
        return DiffuseVolume(count, 0 * count, 0 * count, live.squeeze(-2).diag_embed(), 0 * live)

    @property
    def logarithm(self) -> Tensor:
        return torch.where(self.unresolved == 0, self.of_pivots, self.of_lengths)

    def _in_origin(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Rows on d as rows of length 1 on the start's d, and the logarithms of their lengths."""
        exponent = self.exponent.expand_as(rows).masked_fill(rows == 0, -torch.inf)
        shift = exponent.detach().amax(-1, keepdim=True).nan_to_num(neginf=0)
        rows = (rows * (exponent - shift).exp()) @ self.origin
        squares = rows.square().sum(-1, keepdim=True)
        squares = squares + (squares == 0)
        return rows * squares.rsqrt(), shift + squares.log() / 2

    def measured(self, row: Tensor, pivot: Tensor, sees: Tensor) -> "DiffuseVolume":
        direction, length = self._in_origin(row)
        return DiffuseVolume(
            self.unresolved - sees.double(),
            self.of_pivots + (pivot.abs().log() + LOG_ROOT_TWO_PI) * sees,
            self.of_lengths + (length + LOG_ROOT_TWO_PI) * sees,
            self.origin - self.origin @ direction.mT @ direction,
            self.exponent,
        )

    def rebased(self, rows: Tensor, pivots: Tensor) -> "DiffuseVolume":
        """The new d is `rows` times the old."""
        origin, exponent = self._in_origin(rows)
        of_pivots = self.of_pivots + pivots.abs().log().sum(-1, keepdim=True)
        return self._replace(of_pivots=of_pivots, origin=origin, exponent=exponent.mT)
