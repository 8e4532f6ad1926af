"""The rescaled rerun, which checks the square-root form for rounding error.

Each problem is solved in two copies, the second with rescaled data and another rank tolerance. The copies
round differently, so a difference between their results shows rounding error.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchest.filters.linear.diffuse import mark_unknown
from torchest.filters.linear.rounding import EPS, largest
from torchest.filters.linear.solution import Estimate
from torchest.linalg.timeline import TIME, reverse_time

# The second copy's scale. It is far from any simple multiple of a power of two, so it changes the rounding.
OTHER_UNITS = 1.2345678912345
# Each copy's rank tolerance, relative to a sum's terms. A regression has no dynamics, so gets the finer pair.
ROUNDING, FINE_ROUNDING = (2.0**-42, 2.0**-38), (2.0**-49, 2.0**-45)
# By the results' dtype: how far the copies' means and standard deviations may differ, in standard deviations.
AGREEMENT = {torch.float64: (3e-3, 3e-3), torch.float32: (0.1, 1e-2)}
_NEAR_OVERFLOW = 1e150


def both_copies(values: Tensor, groups: int, power: int = 0) -> Tensor:
    """With twice the groups. The values have units of this power."""
    values = values.expand(-1, -1, -1, groups)
    return torch.cat([values, values * OTHER_UNITS**power if power else values], -1)


def first_copy(values: Tensor) -> Tensor:
    return values[..., : values.shape[-1] // 2]


def each_copy(values: Sequence[float], groups: int, like: Tensor) -> Tensor:
    return like.new_tensor(values).repeat_interleave(groups).view(1, 1, 1, -1)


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
    """Gathers the `moments` of that name, from one part of the record at a time."""

    def __init__(self, name: str, full_cov: bool = True) -> None:
        self.outputs = name, f"{name}_cov" if full_cov else f"{name}_variance", f"{name}_unknown"
        self._blocks: list[tuple[Estimate, Estimate]] = []

    def add(self, found: Mapping[str, Tensor]) -> None:
        mean, cov, unknown = (found[name] for name in self.outputs)
        if (unknown := unknown.bool() | Estimate(mean, cov).variance.isinf()).any():
            cov = mark_unknown(cov, unknown)
        (mean, other_mean), (cov, other_cov) = mean.chunk(2, -1), cov.chunk(2, -1)
        other = Estimate(other_mean / OTHER_UNITS, Estimate(other_mean, other_cov).variance / OTHER_UNITS**2)
        self._blocks.append((Estimate(mean.clone(), cov.clone()), other))

    def result(
        self, floor: Tensor | float, dtype: torch.dtype, reverse: bool = False
    ) -> tuple[Estimate, Tensor]:
        """The estimate, and the series whose two copies differ. `reverse`: the last step came first."""
        first, second = (
            Estimate(*(torch.cat(parts, TIME) for parts in zip(*copy, strict=True)))
            for copy in zip(*self._blocks, strict=True)
        )
        self._blocks = []
        return reverse_time(first) if reverse else first, disagree(first, second, floor, AGREEMENT[dtype])
