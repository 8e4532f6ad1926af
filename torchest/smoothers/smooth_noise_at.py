"""The fixed-point smoother of the noise, after Qin and Dai."""

from functools import partial

import torch
from torch import Tensor

from torchest.engine.recursions import run_system
from torchest.errors import InputError
from torchest.filters.innovations import linear_problem
from torchest.filters.linear.diffuse import add_diffuse_part
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.solution import Solution
from torchest.linalg.small import product, transpose
from torchest.linalg.timeline import TIME, stretch, totals_so_far, window
from torchest.models.base import Model
from torchest.models.validation.arrays import ArrayLike, whole_number
from torchest.models.validation.labels import labelled
from torchest.smoothers.readout import filtered_noise, noise_readout, noise_solution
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
    """The fixed-point smoother (Qin and Dai, Theorem 1: 3.1 to 3.3, and 3.7)."""
    result, later = filtered_noise(problem), problem.steps - step - 1
    cov, D, terms = (window(result.found[name], step, step + 1) for name in ("0_cov", "0_D", "0_terms"))
    L, H = (window(result.found[name], step + 1, problem.steps + 1) for name in "LH")
    # The covariance of each later z with the fixed noise follows the paper's (3.3), transposed.
    no_signal = D.new_zeros(()).expand(D.shape[1], len(D), later + 1, problem.groups)
    gains = transpose(run_system(L, None, H, None, no_signal, transpose(D)))[:, :, :later]
    cov = cov - totals_so_far(product(gains, transpose(gains))) if later else cov.clone()

    def estimate(found: dict[str, Tensor]) -> Tensor:
        z = found["z"][:, :, step + 1 :]
        terms = [product(gains[:, :, : z.shape[TIME]], z)] if z.shape[TIME] else []
        return torch.cat([found["0"][:, :, step : step + 1], *terms], TIME).cumsum(TIME)

    mean = estimate(result.found)
    if result.sensitivity is not None and step < result.sensitivity["z"].shape[TIME]:
        sensitivity = stretch(estimate(result.sensitivity), later + 1)
        posterior = window(result.running_posterior, step + 1, problem.steps + 1)
        mean, cov = add_diffuse_part(mean, cov, sensitivity, posterior, is_noise=True)
    return noise_solution(result, mean, cov, terms)
