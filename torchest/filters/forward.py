"""The forward pass of the Kalman filter, which the linear filters and smoothers all start with."""

from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from torchest.filters.problem import Problem, System
from torchest.filters.updates import (
    Update,
    add_revealed_noise,
    correct_mean,
    error_dynamics,
    measurement_update,
    time_update,
)
from torchest.filters.vague import Belief, add_vague_part, final_belief, running_belief
from torchest.linalg.covariance import CovarianceRecursion, run_covariances
from torchest.linalg.recurrence import Outputs, run_linear
from torchest.linalg.scan import RiccatiMap
from torchest.linalg.small import add_product, diagonal, precise, product, subtract_product, transpose
from torchest.linalg.timeline import TIME, window

_FIRST_RESPONSE_STEPS = 128


@dataclass(frozen=True, eq=False)
class Means:
    """`z` is the whitened innovation. The last two are recorded only on request."""

    filtered: Tensor
    z: Tensor
    predictions: Outputs


@dataclass(frozen=True, eq=False)
class ForwardPass:
    """Results before the start's vague part is added; `response` and `belief` are None if it has none.

    `prediction_covs` and `Means.predictions` belong to the predicted state and the innovation.
    """

    problem: Problem
    update: Update
    prediction_covs: Outputs
    means: Means
    response: Means | None
    belief: Belief | None

    @cached_property
    def running_belief(self) -> Belief:
        assert self.response is not None and self.problem.start.information is not None
        return running_belief(self.problem.start.information, self.means.z, self.response.z)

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

    def run_means(x0: Tensor, signal: Tensor) -> Means:
        step = mean_step if predictions else _lean_mean_step
        filtered, z, *rest = run_linear(step, x0, signal, (system, update))
        return Means(filtered, z, tuple(rest))

    means = run_means(problem.x0, problem.signal)
    response = belief = None
    if start.basis is not None and start.information is not None:
        # Most filters forget their start, so the response is followed only until it is below rounding.
        steps = min(_FIRST_RESPONSE_STEPS, problem.steps)
        while True:
            shape = (len(system.C), start.basis.shape[1], steps, problem.layout.groups)
            response = run_means(start.basis, start.basis.new_zeros(()).expand(shape))
            belief = final_belief(start.information, means.z, response.z)
            if steps == problem.steps or _has_faded(response.filtered, belief, update.cov):
                break
            steps = min(4 * steps, problem.steps)
    return ForwardPass(problem, update, covs[3:], means, response, belief)


@torch.no_grad()
def _has_faded(response: Tensor, belief: Belief, cov: Tensor) -> bool:
    steps = response.shape[TIME]
    extra, unknown = belief.variance_of(precise(response[:, :, -1:]))
    negligible = torch.finfo(cov.dtype).eps ** 2 * diagonal(precise(window(cov, steps - 1, steps))).abs()
    return not (unknown | (diagonal(extra) > negligible)).any()
