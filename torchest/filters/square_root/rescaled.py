"""The rescaled rerun, which checks the square-root form for rounding error.

Each problem is solved in two copies, the second with rescaled data and another rank tolerance. The copies
round differently, so a difference between their results shows rounding error.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchest.filters.linear.diffuse import mark_unknown
from torchest.filters.linear.rounding import EPS, largest
from torchest.filters.linear.solution import Estimate
from torchest.filters.square_root.coordinates import Columns
from torchest.linalg.small import batch_first, batch_last
from torchest.linalg.timeline import TIME, reverse_time

# The second copy's scale. It is far from any simple multiple of a power of two, so it changes the rounding.
OTHER_UNITS = 1.2345678912345
# Each copy's rank tolerance, relative to a sum's terms. A regression has no dynamics, so gets the finer pair.
ROUNDING, FINE_ROUNDING = (2.0**-42, 2.0**-38), (2.0**-49, 2.0**-45)
# By the results' dtype: how far the copies' means and standard deviations may differ, in standard deviations.
AGREEMENT = {torch.float64: (3e-3, 3e-3), torch.float32: (0.1, 1e-2)}
_NEAR_OVERFLOW = 1e150
_STACKED_AT_ONCE = 512


def both_copies(values: Tensor, groups: int, power: int = 0) -> Tensor:
    """From `(rows, cols, time, groups or 1)` to `(time, 2 groups, rows, cols)`, with units of this power."""
    values = values.permute(2, 3, 0, 1).expand(-1, groups, -1, -1)
    return torch.cat([values, values * OTHER_UNITS**power if power else values], 1)


def first_copy(values: Tensor) -> Tensor:
    """From `(2 groups, rows, cols)` to `(rows, cols, 1, groups)`."""
    return values[: len(values) // 2].permute(1, 2, 0).unsqueeze(TIME)


def each_copy(values: Sequence[float], groups: int, like: Tensor) -> Tensor:
    return like.new_tensor(values).repeat_interleave(groups).view(-1, 1, 1)


@torch.no_grad()
def disagree(
    first: Estimate, second: Estimate, floor: Tensor | float, tolerances: tuple[float, float]
) -> Tensor:
    """Per series, for estimates in the same units. Deviations below `floor` count as zero."""
    of_mean, of_std = tolerances
    std, other = first.variance.abs().sqrt(), second.variance.abs().sqrt()
    size = first.mean.abs()
    # A mean without error is only as exact as the numbers that it came from.
    slack = 16 * EPS * size + 1e-11 * size.amax(TIME, keepdim=True) * (std <= floor)
    same = (first.mean - second.mean).abs() <= of_mean * std + 64 * floor + slack
    same = same & ((std - other).abs() <= of_std * std + floor) & std.isfinite()
    return largest(~(same | ((std > _NEAR_OVERFLOW) & (other > _NEAR_OVERFLOW))))


def likelihoods_disagree(first: Tensor, second: Tensor, dtype: torch.dtype) -> Tensor:
    return ~((first - second).abs() <= AGREEMENT[dtype][0] + 1e-10 * first.abs()).detach()


class Collector:
    """Turns the rows of one quantity, step by step, into its estimates."""

    def __init__(self, full_cov: bool) -> None:
        self._full_cov = full_cov
        self._latest: list[tuple[Tensor, Tensor]] = []
        self._blocks: list[tuple[Estimate, Estimate]] = []

    def add(self, rows: Tensor, columns: Columns, more: Tensor | None = None) -> None:
        """`more` is a covariance to add."""
        factor = rows[..., columns.xi]
        cov = torch.bmm(factor, factor.mT) if self._full_cov else factor.square().sum(-1, keepdim=True)
        if columns.diffuse:
            unknown = batch_last((rows[..., columns.d] != 0).any(-1, keepdim=True))
            cov = batch_first(mark_unknown(batch_last(cov), unknown))
        self._latest.append((rows[..., : columns.series].clone(), cov if more is None else cov + more))
        if len(self._latest) == _STACKED_AT_ONCE:
            self._stack()

    def _stack(self) -> None:
        mean, cov = (torch.stack(parts).permute(2, 3, 0, 1) for parts in zip(*self._latest, strict=True))
        if (overflowed := Estimate(mean, cov).variance.isinf()).any():
            cov = mark_unknown(cov, overflowed)
        (mean, other_mean), (cov, other_cov) = mean.chunk(2, -1), cov.chunk(2, -1)
        other = Estimate(other_mean / OTHER_UNITS, Estimate(other_mean, other_cov).variance / OTHER_UNITS**2)
        self._blocks.append((Estimate(mean.clone(), cov.clone()), other))
        self._latest = []

    def result(
        self, floor: Tensor | float, dtype: torch.dtype, reverse: bool = False
    ) -> tuple[Estimate, Tensor]:
        """The estimate, and the series whose two copies differ. `reverse`: the last step came first."""
        if self._latest:
            self._stack()
        first, second = (
            Estimate(*(torch.cat(parts, TIME) for parts in zip(*copy, strict=True)))
            for copy in zip(*self._blocks, strict=True)
        )
        self._blocks = []
        return reverse_time(first) if reverse else first, disagree(first, second, floor, AGREEMENT[dtype])
