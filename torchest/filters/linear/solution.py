"""What the covariance form and the square-root form of a linear estimator both return."""

from typing import NamedTuple

from torch import Tensor

from torchest.linalg.small import diagonal


class Estimate(NamedTuple):
    """A mean `(size, series, T, groups)`, and a covariance, or only a column of variances."""

    mean: Tensor
    cov: Tensor

    @property
    def variance(self) -> Tensor:
        return self.cov if self.cov.shape[1] == 1 else diagonal(self.cov)


class Solution(NamedTuple):
    """The log-likelihood, the marks and the size are given for each series, as `(1, series, 1, groups)`.

    `data_size` is the largest square of a measurement over its innovation's variance.
    """

    estimates: tuple[Estimate, ...]
    log_likelihood: Tensor
    ill_conditioned: Tensor
    contradicted: Tensor
    data_size: Tensor | None = None
