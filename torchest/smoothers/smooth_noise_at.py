"""The fixed-point smoother of the noise, after Qin and Dai."""

from functools import partial

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.filters.linear.diffuse import add_diffuse_part
from torchest.filters.linear.precision import Checked
from torchest.filters.linear.preparation import prepare
from torchest.filters.linear.problem import LinearProblem, LinearSystem
from torchest.filters.square_root.record import Solution
from torchest.filters.updates import Update, error_dynamics
from torchest.linalg.recurrence import run_linear
from torchest.linalg.small import product, transpose
from torchest.linalg.timeline import TIME, Outputs, stretch, totals_so_far, window
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import ArrayLike, whole_number
from torchest.smoothers.smooth_noise import (
    NoiseResult,
    filtered_noise,
    noise_readout,
    noise_shrinkage,
    pack_noise,
    solve_for_noise,
)
from torchest.smoothers.square_root import follow_noise_stably


def smooth_noise_at(model: LinearModel, y: ArrayLike, u: ArrayLike = None, *, step: int) -> NoiseResult:
    """Follow the estimates of w[step] and v[step] as measurements arrive: the fixed-point smoother.

    y is `(..., T, m)` and u is `(..., T, q)`. The results have `T - step` steps, and entry j is given y[0] to
    y[step + j].
    """
    step = whole_number("step", step, 0)
    problem = prepare(model, y, u, "smooth_noise_at")
    if step >= problem.steps:
        raise InputError(f"step must be one of the record's, 0 to {problem.steps - 1}, but is {step}.")

    def stable(problem: LinearProblem) -> Solution:
        return follow_noise_stably(problem, noise_readout(problem), step=step)

    return solve_for_noise(model, problem, partial(_fast, step=step), stable, slice(step, step + 1))


def _fast(problem: LinearProblem, step: int) -> Solution:
    checked = Checked(problem)
    forward = checked.forward
    gains, cov, D = filtered_noise(
        window((problem.system, forward.update, pack_noise(problem)), step, step + 1)
    )
    if later := problem.steps - step - 1:
        at = window((problem.system, forward.update), step + 1, problem.steps)
        nothing = D.new_zeros(()).expand(1, len(D), later, problem.groups)
        gains = torch.cat(
            [gains, transpose(run_linear(_carry_covariance, transpose(D), nothing, at)[0])], TIME
        )
        cov = cov - totals_so_far(product(gains[:, :, 1:], transpose(gains[:, :, 1:])))

    def estimate(z: Tensor) -> Tensor:
        return product(gains[:, :, : z.shape[TIME] - step], z[:, :, step:]).cumsum(TIME)

    mean = estimate(forward.means.z)
    if forward.sensitivity is not None and step < forward.sensitivity.z.shape[TIME]:
        sensitivity = stretch(estimate(forward.sensitivity.z), later + 1)
        posterior = window(forward.running_posterior, step + 1, problem.steps + 1)
        mean, cov = add_diffuse_part(mean, cov, sensitivity, posterior, is_noise=True)
    prior = window(problem.loading.cov, step, step + 1)
    return checked.solution([(mean, cov)], noise_shrinkage(problem, prior, cov), running=True)


def _carry_covariance(Dt: Tensor, _: Tensor, at: tuple[LinearSystem, Update]) -> tuple[Tensor, Outputs]:
    """The paper's (3.3), transposed. Records the covariance of z with the fixed noise."""
    system, update = at
    loop, _, H = error_dynamics(update, system.A, system.C, system.GS)
    return product(loop, Dt), (product(H, Dt),)
