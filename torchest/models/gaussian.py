"""The type of every estimate."""

from dataclasses import dataclass

from torch import Tensor

from torchest.errors import InputError
from torchest.linalg.layout import distinct


@dataclass(frozen=True, eq=False)
class Gaussian:
    """An estimate with its error.

    Attributes
    ----------
    mean, std : (..., T, n)
    cov : (..., T, n, n)
        One that series share is an expanded view: clone it before writing to it. An entry that the data do
        not determine has variance `inf`, and zero in the rest of its row and column.

    Examples
    --------
    >>> import torchest as te
    >>> state = te.smooth(te.LinearModel(A=1, C=1, Q=0, R=4), [1, 2, 3, 6]).state
    >>> round(state.mean[0].item(), 9), round(state.std[0].item(), 9)
    (3.0, 1.0)
    """

    mean: Tensor
    cov: Tensor

    @property
    def _variance(self) -> Tensor:
        return self.cov.diagonal(dim1=-2, dim2=-1)

    @property
    def std(self) -> Tensor:
        """Standard deviations `(..., T, n)`, in the units of the mean."""
        variance = self._variance
        own = distinct(variance)
        # Rounding can leave the variance of an exactly known entry just below zero.
        known = own <= 0
        return own.masked_fill(known, 1).sqrt().masked_fill(known, 0).expand_as(variance)


class Marginals(Gaussian):
    """An estimate that keeps each entry's variance `(..., T, n)`, and no covariances."""

    def __init__(self, mean: Tensor, variance: Tensor) -> None:
        vars(self).update(mean=mean, variance=variance)

    @property
    def _variance(self) -> Tensor:
        return vars(self)["variance"]

    @property
    def cov(self) -> Tensor:
        raise InputError("This estimate has only .mean and .std, as it was made with full_cov=False.")
