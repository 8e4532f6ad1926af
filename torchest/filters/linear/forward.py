"""Runs a linear filter or smoother over a record, with the diffuse part of its start."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor

from torchest.engine.matrix import Matrix, placed
from torchest.engine.protocol import Columns
from torchest.engine.run import run
from torchest.filters.kalman import Affine, KalmanFilter, Moments, Updated
from torchest.filters.linear.diffuse import Posterior, add_diffuse_part, final_posterior, running_posterior
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.rounding import ROUNDING_OUTPUTS, RoundingChecked, is_ill_conditioned
from torchest.filters.linear.solution import Estimate, Solution
from torchest.filters.linear.start import reach_of
from torchest.linalg.small import add_product, diagonal, product
from torchest.linalg.timeline import TIME, window

# The measurements that an estimate uses: those before its step, those up to it, or all.
Given = Literal["earlier", "current", "all"]
KALMAN_FILTER = KalmanFilter()
_FIRST_STEPS, _STEPS_PER_STATE = 128, 8
_LEFT_BY_ROUNDING = 1e-9
_HARDLY_DECAYED = 1e-4


@dataclass(frozen=True, eq=False)
class FilterPass:
    """`found` has the outputs, before the start's diffuse part d is added.

    `sensitivity` has the derivatives of the means by d, until they have decayed, and `posterior` is that of
    d.
    """

    problem: LinearProblem
    found: dict[str, Tensor]
    sensitivity: dict[str, Tensor] | None = None
    posterior: Posterior | None = None

    # The rounding check, which needs no gradient, may be the first to ask for these two.
    @cached_property
    @torch.enable_grad()
    def running_posterior(self) -> Posterior:
        assert self.sensitivity is not None and self.problem.start.information is not None
        return running_posterior(self.problem.start.information, self.found["z"], self.sensitivity["z"])

    @cached_property
    @torch.enable_grad()
    def squared_innovations(self) -> Tensor:
        """The sum of the squared whitened innovations, after the diffuse part is fitted."""
        posterior, prior = self.posterior, self.problem.start.information
        if self.sensitivity is None or posterior is None or prior is None:
            return self.found["squared_innovations"]
        # Residuals first and squares second: a start far from x0 would otherwise cancel every digit.
        z, steps = self.found["z"], self.sensitivity["z"].shape[TIME]
        residuals = add_product(z[:, :, :steps], self.sensitivity["z"], posterior.mean)
        of_start = (posterior.mean * product(prior, posterior.mean)).sum(0, keepdim=True)
        return _sum_of_squares(residuals) + of_start + _sum_of_squares(z[:, :, steps:])

    @property
    def log_likelihood(self) -> Tensor:
        """For an unknown start, the limit of `log p(y) + (d / 2) log k` as its d variances k grow."""
        total = torch.sub(self.found["log_normaliser"], self.squared_innovations, alpha=0.5)
        return total if self.posterior is None else total - self.posterior.log_determinant() / 2

    def estimate(self, name: str, given: Given, is_noise: bool = False) -> Estimate:
        """The output of that name and its covariance or variances, with the diffuse part. It uses both up."""
        cov = self.found[f"{name}_cov" if f"{name}_cov" in self.found else f"{name}_variance"]
        if self.sensitivity is None or self.posterior is None:
            return Estimate(self.found[name], cov)
        first, steps = int(given == "current"), self.sensitivity[name].shape[TIME]
        posterior = self.posterior if given == "all" else window(self.running_posterior, first, first + steps)
        return Estimate(
            *add_diffuse_part(self.found[name], cov, self.sensitivity[name], posterior, is_noise=is_noise)
        )

    def solution(
        self,
        estimates: Sequence[Estimate] = (),
        running: bool = False,
        shrinkage: Tensor | float | None = None,
    ) -> Solution:
        """`running`: the estimates use what was known of the diffuse part at each step, and not at the end.

        `shrinkage` is how far below the filter's variances those are that were found by a subtraction.
        """
        marks = is_ill_conditioned(
            self, self.found.get("shrinkage", 1.0) if shrinkage is None else shrinkage, running
        )
        return Solution(
            tuple(estimates), self.log_likelihood, marks, torch.zeros_like(marks), self.found["sizes"][1:]
        )


def _sum_of_squares(z: Tensor) -> Tensor:
    if z.requires_grad:
        return z.square().sum((0, TIME), keepdim=True)
    return torch.linalg.vector_norm(z, dim=(0, TIME), keepdim=True).square()  # Needs no temporary.


def filter_pass(
    problem: LinearProblem,
    means: Iterable[str] = (),
    others: Iterable[str] = (),
    *,
    filter: KalmanFilter = KALMAN_FILTER,
    more: Any = (),
    checked: bool = True,
) -> FilterPass:
    """With these outputs and the likelihood. If it is `checked`, its rounding error is estimated too."""
    if (start := problem.start.without_idle_columns()) is not problem.start:
        problem = replace(problem, start=start)
    at, start = problem.inputs(more), problem.start
    wanted = [*means, *others, "log_normaliser", "squared_innovations" if start.basis is None else "z"]
    wanted += ROUNDING_OUTPUTS if checked else []
    steps = max(_FIRST_STEPS, _STEPS_PER_STATE * len(at.A))
    is_plain = filter is KALMAN_FILTER and not checked and set(means) <= {"z"}
    if start.basis is not None and is_plain and problem.series == 1 and 3 * steps > problem.steps:
        return _in_one_pass(problem, wanted)
    found = run(RoundingChecked(filter) if checked else filter, at, problem.steps, dict.fromkeys(wanted))
    if start.basis is None or start.information is None:
        return FilterPass(problem, found)

    # The same recursion on zero data gives the sensitivity. Most filters soon forget their start.
    wanted = list(dict.fromkeys([*means, "z", "filtered", "filtered_variance"]))
    while True:
        steps = problem.steps if 3 * steps > problem.steps else steps
        no_data = start.basis.new_zeros(()).expand(len(at.C), start.basis.shape[1], 1, 1)
        head = problem.head(steps).inputs(more)._replace(signal=Columns(no_data), x0=Columns(start.basis))
        sensitivity = {
            name: window(x, 0, steps)
            for name, x in run(filter, head, steps, wanted).items()
            if name in wanted
        }
        variance = sensitivity.pop("filtered_variance")
        for name in {"filtered", "smoothed"}.intersection(sensitivity) if at.noise_free else ():
            sensitivity[name] = _without_known(sensitivity[name], variance, problem)
        posterior = final_posterior(start.information, found["z"], sensitivity["z"])
        left = 0.0 if steps == problem.steps else _left_of_start(sensitivity, posterior, variance)
        if left <= torch.finfo(variance.dtype).eps ** 2:
            return FilterPass(problem, found, sensitivity, posterior)
        # What has hardly begun to decay, as for a regression's coefficients, needs a far longer run.
        steps *= 16 if left > _HARDLY_DECAYED else 4


@dataclass(frozen=True)
class _WithSensitivity(KalmanFilter):
    """The mean has further columns, which get no data."""

    def observe(self, prior: Moments, at: Any) -> tuple[Affine, Matrix]:
        return super().observe(prior, _padded(at))

    def propagate(self, step: Updated, at: Any) -> Affine:
        return super().propagate(step, _padded(at))


def _padded(at: Any) -> Any:
    return at._replace(signal=placed(at.signal, 0, 0, (at.signal.rows, at.x0.shape[1])))


def _in_one_pass(problem: LinearProblem, wanted: list[str]) -> FilterPass:
    """For a record too short to forget its start. The sensitivity then shares the covariances' work."""
    basis, information = problem.start[1:]
    assert basis is not None and information is not None
    x0 = torch.cat([x.expand(-1, -1, 1, problem.groups) for x in (problem.prior.mean, basis)], 1)
    at = problem.inputs()._replace(signal=problem.signal, x0=x0)
    found = run(_WithSensitivity(), at, problem.steps, dict.fromkeys(wanted))
    z, sensitivity = found["z"].split([1, basis.shape[1]], 1)
    posterior = final_posterior(information, z, sensitivity)
    return FilterPass(problem, found | {"z": z}, {"z": sensitivity}, posterior)


def estimates_of(
    problem: LinearProblem,
    wanted: Mapping[str, Given],
    full_cov: bool = True,
    others: Iterable[str] = (),
    **options: Any,
) -> Solution:
    """Each wanted output with its covariance, or with its variances only."""
    spreads = [f"{name}_cov" if full_cov else f"{name}_variance" for name in wanted]
    result = filter_pass(problem, wanted, [*spreads, *others], **options)
    estimates = [result.estimate(name, given) for name, given in wanted.items()]
    return result.solution(estimates, running=any(given != "all" for given in wanted.values()))


def _without_known(sensitivity: Tensor, variance: Tensor, problem: LinearProblem) -> Tensor:
    """A state that is known exactly has only rounding left of its dependence on the start."""
    start, scale = problem.start, problem.scale
    assert start.basis is not None
    known = (variance == 0) & (diagonal(start.cov) > 0)
    rounding = sensitivity.detach().abs() < _LEFT_BY_ROUNDING * scale.sqrt() * reach_of(start.basis, scale)
    return sensitivity - sensitivity.detach() * (known & rounding)


@torch.no_grad()
def _left_of_start(sensitivity: dict[str, Tensor], posterior: Posterior, variance: Tensor) -> float:
    """The largest variance that the start still adds to a state's last estimate, as a share of the rest."""
    extra, unknown = posterior.variance_of(sensitivity["filtered"][:, :, -1:])
    share = (diagonal(extra) / variance[:, :, -1:].abs()).nan_to_num(0.0)
    return float(torch.where(unknown, torch.inf, share).max())
