"""The forward pass of the Kalman filter, which the linear filters and smoothers all start with."""

from dataclasses import dataclass
from functools import cached_property, partial

from torch import Tensor

from torchest.filters.problem import Problem, System
from torchest.filters.response import follow_response
from torchest.filters.updates import (
    Update,
    add_revealed_noise,
    correct_mean,
    error_dynamics,
    measurement_update,
    time_update,
)
from torchest.filters.vague import Belief, add_vague_part, running_belief
from torchest.linalg.covariance import CovarianceRecursion, run_covariances
from torchest.linalg.recurrence import Outputs, run_linear
from torchest.linalg.scan import RiccatiMap
from torchest.linalg.small import add_product, diagonal, product, subtract_product, transpose
from torchest.linalg.timeline import TIME, window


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
    """Results before the start's vague part is added; the last four fields are a `Response`, if it has one.

    `prediction_covs` and `Means.predictions` belong to the predicted state and the innovation.
    """

    problem: Problem
    update: Update
    prediction_covs: Outputs
    means: Means
    response: Means | None = None
    belief: Belief | None = None
    prior: Tensor | None = None
    log_volume: Tensor | float = 0.0

    @cached_property
    def running_belief(self) -> Belief:
        assert self.response is not None and self.prior is not None
        return running_belief(self.prior, self.means.z, self.response.z)

    def filtered(self) -> tuple[Tensor, Tensor]:
        """The filtered mean and covariance, with the vague part. It uses up those of the pass."""
        if self.response is None:
            return self.means.filtered, self.update.cov
        belief = window(self.running_belief, 1, self.response.z.shape[TIME] + 1)
        return add_vague_part(self.means.filtered, self.update.cov, self.response.filtered, belief)


def covariance_step(P: Tensor, at: System) -> tuple[Tensor, Outputs]:
    update, innovation_cov = measurement_update(P, at.C, at.R, at.observed, at.exact)
    return time_update(update, at.A, at.GQG, at.GS), (*update, P, innovation_cov)


def mean_step(x: Tensor, signal: Tensor, at: tuple[System, Update]) -> tuple[Tensor, Outputs]:
    system, update = at
    sensors = system.C.shape[0]
    y, drive = (signal[:sensors], signal[sensors:]) if signal.shape[0] > sensors else (signal, None)
    innovation = subtract_product(y, system.C, x)
    filtered, z = correct_mean(x, innovation, update)
    following = add_revealed_noise(add_product(drive, system.A, filtered), z, update, system.GS)
    return following, (filtered, z, x, innovation)


def _lean_covariance_step(P: Tensor, at: System) -> tuple[Tensor, Outputs]:
    following, outputs = covariance_step(P, at)
    return following, outputs[:3]


def _lean_mean_step(x: Tensor, signal: Tensor, at: tuple[System, Update]) -> tuple[Tensor, Outputs]:
    following, outputs = mean_step(x, signal, at)
    return following, outputs[:2]


def as_riccati_map(reference: Tensor, at: System) -> RiccatiMap:
    """The covariance step as a map of the difference from `reference`."""
    update, _ = measurement_update(reference, at.C, at.R, at.observed, at.exact)
    loop, _, H = error_dynamics(update, at.A, at.C, at.GS)
    return RiccatiMap(loop, time_update(update, at.A, at.GQG, at.GS) - reference, product(transpose(H), H))


def forward_pass(problem: Problem, *, predictions: bool = False) -> ForwardPass:
    system, start, reference = problem.system, problem.start, problem.reference
    recursion = CovarianceRecursion(
        step=covariance_step if predictions else _lean_covariance_step,
        as_map=partial(as_riccati_map, reference),
        reference=reference,
        floor=diagonal(system.GQG.detach()).amin(TIME, keepdim=True),
    )
    covs = run_covariances(recursion, start.cov, system, problem.steps)
    update = Update(*covs[:3])

    def run_means(x0: Tensor, signal: Tensor, system: System) -> Outputs:
        return run_linear(mean_step if predictions else _lean_mean_step, x0, signal, (system, update))

    means = Means.of(run_means(problem.x0, problem.signal, system))
    if start.basis is None:
        return ForwardPass(problem, update, covs[3:], means)
    outputs, belief, prior, log_volume = follow_response(run_means, problem, means.z, update.cov)
    return ForwardPass(problem, update, covs[3:], means, Means.of(outputs), belief, prior, log_volume)
