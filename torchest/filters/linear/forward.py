"""The forward pass of the Kalman filter, which the linear filters and smoothers all start with."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchest.filters.linear.diffuse import Posterior, add_diffuse_part, final_posterior, running_posterior
from torchest.filters.linear.problem import LinearProblem, LinearSystem
from torchest.filters.linear.start import reach_of
from torchest.filters.updates import (
    Update,
    add_correlated_noise,
    correct_mean,
    error_dynamics,
    measurement_update,
    time_update,
)
from torchest.linalg.covariance import CovarianceRecursion, run_covariances
from torchest.linalg.recurrence import run_linear
from torchest.linalg.scan import RiccatiMap
from torchest.linalg.small import add_product, diagonal, product, subtract_product, transpose
from torchest.linalg.timeline import TIME, Outputs, window

FIRST_STEPS = 128
_LEFT_BY_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Means:
    """`z` is the whitened innovation. The last two are recorded only on request."""

    filtered: Tensor
    z: Tensor
    predictions: Outputs

    @classmethod
    def of(cls, outputs: Outputs) -> "Means":
        return cls(outputs[0], outputs[1], outputs[2:])


@dataclass(frozen=True, eq=False)
class ForwardPass:
    """Results before the start's diffuse part is added.

    `prediction_covs` and `Means.predictions` belong to the predicted state and the innovation. `sensitivity`
    and `posterior` are those of the diffuse part. `rounding` is what a scan added to each step's error.
    """

    problem: LinearProblem
    update: Update
    prediction_covs: Outputs
    means: Means
    sensitivity: Means | None = None
    posterior: Posterior | None = None
    rounding: Tensor | float = 0.0

    @cached_property
    def running_posterior(self) -> Posterior:
        assert self.sensitivity is not None and self.problem.start.information is not None
        return running_posterior(self.problem.start.information, self.means.z, self.sensitivity.z)

    def filtered(self) -> tuple[Tensor, Tensor]:
        """The filtered mean and covariance, with the diffuse part. It uses up those of the pass."""
        if self.sensitivity is None:
            return self.means.filtered, self.update.cov
        posterior = window(self.running_posterior, 1, self.sensitivity.z.shape[TIME] + 1)
        return add_diffuse_part(self.means.filtered, self.update.cov, self.sensitivity.filtered, posterior)


def covariance_step(P: Tensor, at: LinearSystem) -> tuple[Tensor, Outputs]:
    update, innovation_cov = measurement_update(P, at.C, at.R, at.observed, at.noise_free)
    return time_update(update, at.A, at.GQG, at.GS), (*update, P, innovation_cov)


def mean_step(x: Tensor, signal: Tensor, at: tuple[LinearSystem, Update]) -> tuple[Tensor, Outputs]:
    system, update = at
    sensors = system.C.shape[0]
    y, input_term = (signal[:sensors], signal[sensors:]) if signal.shape[0] > sensors else (signal, None)
    innovation = subtract_product(y, system.C, x)
    filtered, z = correct_mean(x, innovation, update)
    following = add_correlated_noise(add_product(input_term, system.A, filtered), z, update, system.GS)
    return following, (filtered, z, x, innovation)


def _lean_covariance_step(P: Tensor, at: LinearSystem) -> tuple[Tensor, Outputs]:
    following, outputs = covariance_step(P, at)
    return following, outputs[:3]


def lean_mean_step(x: Tensor, signal: Tensor, at: tuple[LinearSystem, Update]) -> tuple[Tensor, Outputs]:
    following, outputs = mean_step(x, signal, at)
    return following, outputs[:2]


def as_riccati_map(reference: Tensor, at: LinearSystem) -> RiccatiMap:
    """The covariance step as a map of the difference from `reference`."""
    update, _ = measurement_update(reference, at.C, at.R, at.observed, at.noise_free)
    closed_loop, _, H = error_dynamics(update, at.A, at.C, at.GS)
    return RiccatiMap(
        closed_loop, time_update(update, at.A, at.GQG, at.GS) - reference, product(transpose(H), H)
    )


def forward_pass(problem: LinearProblem, *, predictions: bool = False) -> ForwardPass:
    system, start, reference = problem.system, problem.start, problem.reference
    recursion = CovarianceRecursion(
        step=covariance_step if predictions else _lean_covariance_step,
        as_map=partial(as_riccati_map, reference),
        reference=reference,
        floor=diagonal(system.GQG.detach()).amin(TIME, keepdim=True),
    )
    covs, rounding = run_covariances(recursion, start.cov, system, problem.steps)
    update = Update(*covs[:3])

    def run_means(first: Tensor, signal: Tensor) -> Means:
        step = mean_step if predictions else lean_mean_step
        return Means.of(run_linear(step, first, signal, (system, update)))

    means = run_means(problem.prior.mean, problem.signal)
    if start.basis is None or start.information is None:
        return ForwardPass(problem, update, covs[3:], means, rounding=rounding)
    # Most filters forget their start, so the sensitivity is followed only until it is below rounding.
    steps = min(FIRST_STEPS, problem.steps)
    while True:
        no_data = start.basis.new_zeros(()).expand(len(system.C), start.basis.shape[1], steps, problem.groups)
        sensitivity = run_means(start.basis, no_data)
        if system.noise_free:
            sensitivity = replace(sensitivity, filtered=_without_known(sensitivity.filtered, update, problem))
        posterior = final_posterior(start.information, means.z, sensitivity.z)
        if steps == problem.steps or has_decayed(sensitivity.filtered, posterior, update.cov):
            return ForwardPass(problem, update, covs[3:], means, sensitivity, posterior, rounding)
        steps = min(4 * steps, problem.steps)


def _without_known(sensitivity: Tensor, update: Update, problem: LinearProblem) -> Tensor:
    """A state that is known exactly has only rounding left of its dependence on the start."""
    start, scale = problem.start, problem.scale
    assert start.basis is not None
    known = (diagonal(window(update.cov, 0, sensitivity.shape[TIME])) == 0) & (diagonal(start.cov) > 0)
    rounding = sensitivity.detach().abs() < _LEFT_BY_ROUNDING * scale.sqrt() * reach_of(start.basis, scale)
    return sensitivity - sensitivity.detach() * (known & rounding)


@torch.no_grad()
def has_decayed(sensitivity: Tensor, posterior: Posterior, cov: Tensor) -> bool:
    steps = sensitivity.shape[TIME]
    extra, unknown = posterior.variance_of(sensitivity[:, :, -1:])
    negligible = torch.finfo(cov.dtype).eps ** 2 * diagonal(window(cov, steps - 1, steps)).abs()
    return not (unknown | (diagonal(extra) > negligible)).any()
