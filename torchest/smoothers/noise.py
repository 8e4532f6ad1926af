"""Smoothers of the noise, after Qin and Dai, "The smoothing algorithms of the dynamic noise estimation".

w and v are estimated together, as one vector with covariance [[Q, S], [S', R]].
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.filters.forward import ForwardPass, forward_pass
from torchest.filters.likelihood import assess
from torchest.filters.problem import Problem, System, prepare
from torchest.filters.updates import Update, error_dynamics
from torchest.filters.vague import Belief, add_vague_part
from torchest.linalg.recurrence import Outputs, run_linear
from torchest.linalg.scan import AffineMap, look_ahead
from torchest.linalg.small import add_product, product, subtract_product, transpose
from torchest.linalg.timeline import TIME, aligned, stretch, totals_so_far, window
from torchest.models.arrays import ArrayLike, whole_number
from torchest.models.covariances import joint_covariance
from torchest.models.gaussian import Gaussian
from torchest.models.linear import LinearModel
from torchest.smoothers.backward import (
    as_lyapunov_map,
    backward_covariances,
    backward_means,
    reduce_covariance,
    step_back,
    step_back_covariance,
)


@dataclass(frozen=True, eq=False)
class NoiseResult:
    """Estimates of the process noise w `(..., T, p)` and the measurement noise v `(..., T, m)`."""

    process: Gaussian
    measurement: Gaussian
    failed: Tensor


class _Noise(NamedTuple):
    """The covariance of [w; v], and its covariances with G w and with v."""

    cov: Tensor
    with_state: Tensor
    with_measurement: Tensor


_At = tuple[System, Update, _Noise]


def smooth_noise(
    model: LinearModel, y: ArrayLike, u: ArrayLike = None, *, lag: int | None = None
) -> NoiseResult:
    """Estimate w[k] and v[k] from the whole record, or with a `lag` from y[0] to y[k + lag].

    y is `(..., T, m)` with NaN for gaps, and u is `(..., T, q)`. `lag=0` gives the filtered noise. Near the
    end of the record the lag shrinks to the steps that remain. The covariances are those of the errors.
    """
    lag = None if lag is None else whole_number("lag", lag, 0)
    problem = prepare(model, y, u, "smooth_noise")
    forward, noise = forward_pass(problem), _pack_noise(problem)
    _, failed = assess(forward)
    if lag is None or lag >= problem.steps - 1:
        return _split(problem, *_fixed_interval(forward, noise), failed)
    return _split(problem, *_fixed_lag(forward, noise, lag), failed)


def smooth_noise_at(model: LinearModel, y: ArrayLike, u: ArrayLike = None, *, step: int) -> NoiseResult:
    """Follow the estimates of w[step] and v[step] as measurements arrive: the fixed-point smoother.

    y is `(..., T, m)` and u is `(..., T, q)`. The results have `T - step` steps, and entry j is given y[0] to
    y[step + j].
    """
    step = whole_number("step", step, 0)
    problem = prepare(model, y, u, "smooth_noise_at")
    if step >= problem.steps:
        raise InputError(f"step must be one of the record's, 0 to {problem.steps - 1}, but is {step}.")
    forward = forward_pass(problem)
    _, failed = assess(forward)
    gains, cov, D = _filtered_noise(
        window((problem.system, forward.update, _pack_noise(problem)), step, step + 1)
    )
    if later := problem.steps - step - 1:
        at = window((problem.system, forward.update), step + 1, problem.steps)
        nothing = D.new_zeros(()).expand(1, len(D), later, problem.layout.groups)
        gains = torch.cat(
            [gains, transpose(run_linear(_carry_covariance, transpose(D), nothing, at)[0])], TIME
        )
        cov = cov - totals_so_far(product(gains[:, :, 1:], transpose(gains[:, :, 1:])))

    def estimate(z: Tensor) -> Tensor:
        return product(gains[:, :, : z.shape[TIME] - step], z[:, :, step:]).cumsum(TIME)

    mean = estimate(forward.means.z)
    if forward.response is not None and step < forward.response.z.shape[TIME]:
        response = stretch(estimate(forward.response.z), later + 1)
        belief = window(forward.running_belief, step + 1, problem.steps + 1)
        mean, cov = add_vague_part(mean, cov, response, belief, is_noise=True)
    return _split(problem, mean, cov, failed)


def _pack_noise(problem: Problem) -> _Noise:
    matrices, layout = problem.matrices, problem.layout
    cov = layout.pack_matrices(joint_covariance(matrices["Q"], matrices["R"], matrices.get("S")))
    G = layout.pack_matrices(matrices["G"])
    noises = G.shape[1]
    with_w, G = aligned((cov[:, :noises], G))
    return _Noise(cov, product(with_w, transpose(G)), cov[:, noises:])


def _split(problem: Problem, mean: Tensor, cov: Tensor, failed: Tensor) -> NoiseResult:
    w, v = slice(-len(problem.system.C)), slice(-len(problem.system.C), None)
    return NoiseResult(
        problem.estimate(mean[w], cov[w, w], failed), problem.estimate(mean[v], cov[v, v], failed), failed
    )


def _filtered_noise(at: _At) -> tuple[Tensor, Tensor, Tensor]:
    """The gain on z, the filtered covariance, and D: the covariance with the next prediction error.

    The paper's (3.4) gives D without the part that the filter's gain carries from v into that error.
    """
    system, update, noise = at
    gain = product(noise.with_measurement, transpose(update.W))
    _, K, _ = error_dynamics(update, system.A, system.C, system.GS)
    cov = subtract_product(noise.cov, gain, transpose(gain))
    return gain, cov, subtract_product(noise.with_state, gain, transpose(K))


def _mean_step(r: Tensor, z: Tensor, at: _At) -> tuple[Tensor, Outputs]:
    system, update, noise = at
    earlier, weight = step_back(r, z, system, update)
    return earlier, (add_product(product(noise.with_state, r), noise.with_measurement, weight),)


def _covariance_step(N: Tensor, at: _At) -> tuple[Tensor, Outputs]:
    _, cov, D = _filtered_noise(at)
    return step_back_covariance(N, at), (reduce_covariance(cov, D, N),)


def _fixed_interval(forward: ForwardPass, noise: _Noise) -> tuple[Tensor, Tensor]:
    mean = backward_means(_mean_step, forward, forward.means.z, noise)
    cov = backward_covariances(_covariance_step, forward, noise)
    if forward.response is None or forward.belief is None:
        return mean, cov
    response = backward_means(_mean_step, forward, forward.response.z, noise)
    return add_vague_part(mean, cov, response, forward.belief, is_noise=True)


def _fixed_lag(forward: ForwardPass, noise: _Noise, lag: int) -> tuple[Tensor, Tensor]:
    """The same sums r and N, cut off `lag` steps ahead."""

    def coefficients(steps: int) -> _At:
        return window((forward.problem.system, forward.update, noise), 0, steps)

    def estimate(z: Tensor) -> Tensor:
        at = system, update, _ = coefficients(z.shape[TIME])
        gain, _, D = _filtered_noise(at)
        loop, _, H = error_dynamics(update, system.A, system.C, system.GS)
        r = look_ahead(AffineMap(transpose(loop), product(transpose(H), z)), z.shape[TIME], lag).offset
        return add_product(product(gain, z), D, r)

    at = coefficients(forward.problem.steps)
    _, cov, D = _filtered_noise(at)
    cov = reduce_covariance(cov, D, look_ahead(as_lyapunov_map(at), forward.problem.steps, lag).Q)
    mean = estimate(forward.means.z)
    if forward.response is None:
        return mean, cov
    belief: Belief = window(forward.running_belief, lag + 1, lag + 1 + forward.response.z.shape[TIME])
    return add_vague_part(mean, cov, estimate(forward.response.z), belief, is_noise=True)


def _carry_covariance(Dt: Tensor, _: Tensor, at: tuple[System, Update]) -> tuple[Tensor, Outputs]:
    """The paper's (3.3), transposed. Records the covariance of z with the fixed noise."""
    system, update = at
    loop, _, H = error_dynamics(update, system.A, system.C, system.GS)
    return product(loop, Dt), (product(H, Dt),)
