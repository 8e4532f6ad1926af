"""The forward pass of the Kalman filter, which the linear filters and smoothers all start with."""

from dataclasses import dataclass
from functools import cached_property, partial

from torch import Tensor

from torchest.filters.linear.diffuse import Posterior, add_diffuse_part, running_posterior
from torchest.filters.linear.problem import LinearProblem, LinearSystem
from torchest.filters.linear.sensitivity import follow_sensitivity
from torchest.filters.updates import (
    Update,
    add_revealed_noise,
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
    """Results before the start's diffuse part is added. The last four fields belong to that part.

    `prediction_covs` and `Means.predictions` belong to the predicted state and the innovation.
    """

    problem: LinearProblem
    update: Update
    prediction_covs: Outputs
    means: Means
    sensitivity: Means | None = None
    posterior: Posterior | None = None
    prior: Tensor | None = None
    log_volume: Tensor | float = 0.0

    @cached_property
    def running_posterior(self) -> Posterior:
        assert self.sensitivity is not None and self.prior is not None
        return running_posterior(self.prior, self.means.z, self.sensitivity.z)

    def filtered(self) -> tuple[Tensor, Tensor]:
        """The filtered mean and covariance, with the diffuse part. It uses up those of the pass."""
        if self.sensitivity is None:
            return self.means.filtered, self.update.cov
        posterior = window(self.running_posterior, 1, self.sensitivity.z.shape[TIME] + 1)
        return add_diffuse_part(self.means.filtered, self.update.cov, self.sensitivity.filtered, posterior)


def covariance_step(P: Tensor, at: LinearSystem) -> tuple[Tensor, Outputs]:
    update, innovation_cov = measurement_update(P, at.C, at.R, at.observed, at.exact)
    return time_update(update, at.A, at.GQG, at.GS), (*update, P, innovation_cov)


def mean_step(x: Tensor, signal: Tensor, at: tuple[LinearSystem, Update]) -> tuple[Tensor, Outputs]:
    system, update = at
    sensors = system.C.shape[0]
    y, drive = (signal[:sensors], signal[sensors:]) if signal.shape[0] > sensors else (signal, None)
    innovation = subtract_product(y, system.C, x)
    filtered, z = correct_mean(x, innovation, update)
    following = add_revealed_noise(add_product(drive, system.A, filtered), z, update, system.GS)
    return following, (filtered, z, x, innovation)


def _lean_covariance_step(P: Tensor, at: LinearSystem) -> tuple[Tensor, Outputs]:
    following, outputs = covariance_step(P, at)
    return following, outputs[:3]


def _lean_mean_step(x: Tensor, signal: Tensor, at: tuple[LinearSystem, Update]) -> tuple[Tensor, Outputs]:
    following, outputs = mean_step(x, signal, at)
    return following, outputs[:2]


def as_riccati_map(reference: Tensor, at: LinearSystem) -> RiccatiMap:
    """The covariance step as a map of the difference from `reference`."""
    update, _ = measurement_update(reference, at.C, at.R, at.observed, at.exact)
    loop, _, H = error_dynamics(update, at.A, at.C, at.GS)
    return RiccatiMap(loop, time_update(update, at.A, at.GQG, at.GS) - reference, product(transpose(H), H))


def forward_pass(problem: LinearProblem, *, predictions: bool = False) -> ForwardPass:
    system, start, reference = problem.system, problem.start, problem.reference
    recursion = CovarianceRecursion(
        step=covariance_step if predictions else _lean_covariance_step,
        as_map=partial(as_riccati_map, reference),
        reference=reference,
        floor=diagonal(system.GQG.detach()).amin(TIME, keepdim=True),
    )
    covs = run_covariances(recursion, start.cov, system, problem.steps)
    update = Update(*covs[:3])

    def run_means(x0: Tensor, signal: Tensor, system: LinearSystem) -> Outputs:
        return run_linear(mean_step if predictions else _lean_mean_step, x0, signal, (system, update))

    means = Means.of(run_means(problem.x0, problem.signal, system))
    if start.basis is None:
        return ForwardPass(problem, update, covs[3:], means)
    outputs, posterior, prior, log_volume = follow_sensitivity(run_means, problem, means.z, update.cov)
    return ForwardPass(problem, update, covs[3:], means, Means.of(outputs), posterior, prior, log_volume)
