"""The fixed-point smoother of the noise, after Qin and Dai."""

from functools import partial

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.filters.innovations import linear_problem
from torchest.filters.linear.diffuse import add_diffuse_part
from torchest.filters.linear.forward import Means
from torchest.filters.linear.problem import LinearProblem, LinearSystem
from torchest.filters.square_root.record import Solution
from torchest.filters.updates import Update, error_dynamics
from torchest.linalg.recurrence import run_linear
from torchest.linalg.small import product, transpose
from torchest.linalg.timeline import TIME, Outputs, stretch, totals_so_far, window
from torchest.models.base import Model
from torchest.models.validation.arrays import ArrayLike, whole_number
from torchest.models.validation.labels import labelled
from torchest.smoothers.readout import ReadoutPass, filtered_readout, noise_readout
from torchest.smoothers.smooth_noise import NoiseResult, solve_for_noise
from torchest.smoothers.square_root import follow_noise_square_root


@labelled
def smooth_noise_at(model: Model, y: ArrayLike, u: ArrayLike = None, *, step: int) -> NoiseResult:
    """Follow the estimates of w[step] and v[step] as measurements arrive: the fixed-point smoother.

    Parameters
    ----------
    model : LinearModel, ContinuousModel or DescriptorModel
    y : (..., T, m)
        The measurements, with NaN for gaps. They decide the device and the dtype.
    u : (..., T, q), optional
        The inputs.
    step : int
        From 0 to T - 1.

    Returns
    -------
    NoiseResult
        With `T - step` steps. Entry j is given y[0] to y[step + j].

    Examples
    --------
    >>> import torchest as te
    >>> model = te.LinearModel(A=1, C=1, Q=1, R=1)
    >>> te.smooth_noise_at(model, [0, 3, 3], step=0).process.mean[:, 0].numpy().round(3)
    array([0.   , 1.   , 1.125])

    References
    ----------
    Qin and Dai, The smoothing algorithms of the dynamic noise estimation.
    Mendel, White-noise estimators for seismic data processing in oil exploration, 1977.
    """
    step = whole_number("step", step, 0)
    problem = linear_problem(model, y, u, "smooth_noise_at")
    if step >= problem.steps:
        raise InputError(f"step must be one of the record's, 0 to {problem.steps - 1}, but is {step}.")

    def square_root_form(problem: LinearProblem) -> Solution:
        return follow_noise_square_root(problem, noise_readout(problem), step=step)

    return solve_for_noise(
        model, problem, partial(_covariance_form, step=step), square_root_form, slice(step, step + 1)
    )


def _covariance_form(problem: LinearProblem, step: int) -> Solution:
    run = ReadoutPass(problem, noise_readout(problem))
    forward = run.forward
    gains, cov, D = filtered_readout(run.at(step, step + 1))
    if later := problem.steps - step - 1:
        at = window((problem.system, forward.update), step + 1, problem.steps)
        nothing = D.new_zeros(()).expand(1, len(D), later, problem.groups)
        gains = torch.cat(
            [gains, transpose(run_linear(_carry_covariance, transpose(D), nothing, at)[0])], TIME
        )
        cov = cov - totals_so_far(product(gains[:, :, 1:], transpose(gains[:, :, 1:])))

    def estimate(means: Means) -> Tensor:
        correction = product(gains[:, :, : means.z.shape[TIME] - step], means.z[:, :, step:]).cumsum(TIME)
        return run.with_prediction(correction, means, slice(step, step + 1))

    mean = estimate(forward.means)
    if forward.sensitivity is not None and step < forward.sensitivity.z.shape[TIME]:
        sensitivity = stretch(estimate(forward.sensitivity), later + 1)
        posterior = window(forward.running_posterior, step + 1, problem.steps + 1)
        mean, cov = add_diffuse_part(mean, cov, sensitivity, posterior, is_noise=True)
    return run.solution(mean, cov, running=True, step=step)


def _carry_covariance(Dt: Tensor, _: Tensor, at: tuple[LinearSystem, Update]) -> tuple[Tensor, Outputs]:
    """The paper's (3.3), transposed. Records the covariance of z with the fixed noise."""
    system, update = at
    closed_loop, _, H = error_dynamics(update, system.A, system.C, system.GS)
    return product(closed_loop, Dt), (product(H, Dt),)
