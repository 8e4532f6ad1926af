"""The type of every estimate."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A mean `(..., T, n)` and its error covariance `(..., T, n, n)`.

    A covariance that series share is an expanded view: clone it before writing to it. An entry that the
    data do not determine has variance `inf`, and zero in the rest of its row and column.
    """

    mean: Tensor
    cov: Tensor

    @property
    def std(self) -> Tensor:
        """Standard deviations `(..., T, n)`, in the units of the mean."""
        variance = self.cov.diagonal(dim1=-2, dim2=-1)
        distinct = variance[
            tuple(slice(0, 1) if stride == 0 else slice(None) for stride in variance.stride())
        ]
        # Rounding can leave the variance of an exactly known entry just below zero.
        known = distinct <= 0
        return distinct.masked_fill(known, 1).sqrt().masked_fill(known, 0).expand_as(variance)
