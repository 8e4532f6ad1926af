"""Matrices with about 32 digits, each entry the unevaluated sum of two float64 numbers (Dekker 1971).

A stationary covariance in companion form needs them: the powers of such a matrix grow a millionfold before
they decay, and float64 cannot hold how nearly its states repeat each other. Matrices are `(..., rows, cols)`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_SPLITTER = 2.0**27 + 1


class Wide(NamedTuple):
    high: Tensor
    low: Tensor

    @staticmethod
    def of(values: Tensor) -> "Wide":
        return Wide(values, torch.zeros_like(values))

    def at(self, *index: object) -> "Wide":
        return Wide(self.high[..., *index], self.low[..., *index])  # type: ignore[index]

    def transposed(self) -> "Wide":
        return Wide(self.high.mT, self.low.mT)


def _two_sum(a: Tensor, b: Tensor) -> Wide:
    total = a + b
    from_b = total - a
    return Wide(total, (a - (total - from_b)) + (b - from_b))


def _halves(values: Tensor) -> Wide:
    scaled = values * _SPLITTER
    high = scaled - (scaled - values)
    return Wide(high, values - high)


def plus(a: Wide, b: Wide, sign: int = 1) -> Wide:
    total, error = _two_sum(a.high, sign * b.high)
    return _two_sum(total, error + (a.low + sign * b.low))


def entrywise(a: Wide, b: Wide) -> Wide:
    (a1, a2), (b1, b2), rounded = _halves(a.high), _halves(b.high), a.high * b.high
    error = ((a1 * b1 - rounded) + a1 * b2 + a2 * b1) + a2 * b2
    return Wide(rounded, error + (a.high * b.low + a.low * b.high))


def matmul(a: Wide, b: Wide) -> Wide:
    total = None
    for j in range(a.high.shape[-1]):
        term = entrywise(a.at(slice(j, j + 1)), b.at(slice(j, j + 1), slice(None)))
        total = _two_sum(*term) if total is None else plus(total, term)
    assert total is not None
    return total


def cholesky(cov: Wide) -> Tensor:
    """The lower-triangular factor of a positive semidefinite matrix, rounded to float64."""
    size = cov.high.shape[-1]
    floor = cov.high.detach().diagonal(dim1=-2, dim2=-1) * (64 * size * torch.finfo(torch.float64).eps ** 2)
    positions, columns = torch.arange(size, device=floor.device).unsqueeze(-1), []
    for j in range(size):
        column = cov.at(slice(j, j + 1))
        pivot = column.at(slice(j, j + 1), slice(None))
        live = ~(pivot.high <= floor[..., j, None, None])
        guess = Wide.of(torch.where(live, pivot.high, torch.inf).rsqrt())
        shortfall = plus(Wide.of(live.double()), entrywise(pivot, entrywise(guess, guess)), -1)
        column = entrywise(column, Wide(guess.high, guess.high * shortfall.high / 2))
        columns.append((column.high + column.low) * (positions >= j))
        cov = plus(cov, entrywise(column, column.transposed()), -1)
    return torch.cat(columns, -1)
