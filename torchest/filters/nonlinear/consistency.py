"""Tests whether a filter's innovations are too large for its own covariances, over any stretch of steps.

It is Page's cumulative sum (1954) of the log-likelihood ratio of a larger variance. From a stretch that
starts at step k, the ratio ever exceeds r with a chance of at most 1 / r (Ville's inequality). The threshold
grows as (k + 1) (k + 2), so those chances add up to the same bound for a record of any length.
"""

import math
from typing import Any, TypeVar

from torch import Tensor

from torchest.engine.matrix import Matrix, maximum, vstack, zeros
from torchest.errors import warn
from torchest.filters.failures import name_series

Result = TypeVar("Result")

# The most often that a right model's series is marked.
_FALSE_ALARMS = 1e-3
# The factors on the variance that are tested: for all sensors together, and for each one by itself.
_TOGETHER, _ALONE = 2, 8

FILTER_CURE = (
    'If the start is far off, use smooth with iterations="auto". If f or h bends within the errors, use '
    "the unscented filter, its quadrature, or particle_filter. Otherwise Q or R is too small, or y has "
    "outliers."
)


def no_evidence(y: Matrix) -> Matrix:
    """The sum for all sensors together, and below it the sum for each."""
    return zeros(1 + y.rows, 1, y)


def weigh(evidence: Matrix, squares: Matrix, used: Matrix, k: Matrix) -> tuple[Matrix, Matrix]:
    """The sums after step k, and whether one is past its threshold.

    `squares` are those of the whitened innovations, and `used` marks the sensors that have one.
    """

    def log_ratio(factor: float) -> Matrix:
        return (squares.detach() * (1 - 1 / factor) - used * math.log(factor)) * 0.5

    evidence = maximum(evidence + vstack(log_ratio(_TOGETHER).sum(0), log_ratio(_ALONE)), 0).detach()
    threshold = ((k + 1) * (k + 2) * (2 / _FALSE_ALARMS)).log()
    return evidence, (evidence[0] > threshold) | (evidence[1:].max() > threshold + math.log(squares.rows))


def warn_of_inconsistency(marked: Tensor, cure: str = FILTER_CURE) -> None:
    if marked.any():
        warn(
            f"{name_series(marked)} had innovations too large for their covariances, so the estimates may "
            f"be far outside their error bars. They are marked in `.inconsistent`. {cure}"
        )


def reported(result: Result, cure: str = FILTER_CURE) -> Result:
    """The result of a public call, with its one warning."""
    found: Any = result
    warn_of_inconsistency(found.inconsistent, cure)
    return result
