"""Smoothers of the noise, after Qin and Dai, "The smoothing algorithms of the dynamic noise estimation".

w and v are estimated together, as one vector with covariance [[Q, S], [S', R]].
"""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchest.filters.linear.adjoint import as_lyapunov_map, step_back, step_back_covariance
from torchest.filters.linear.diffuse import Posterior, add_diffuse_part
from torchest.filters.linear.forward import ForwardPass
from torchest.filters.linear.precision import (
    Checked,
    Method,
    best_solution,
    deliver,
    of_sensors,
    shrinkage_of,
)
from torchest.filters.linear.preparation import prepare
from torchest.filters.linear.problem import LinearProblem, LinearSystem
from torchest.filters.linear.rounding import LEAST_SHARE
from torchest.filters.square_root.record import Solution
from torchest.filters.square_root.twins import Estimate
from torchest.filters.updates import Update, error_dynamics
from torchest.linalg.scan import AffineMap, look_ahead
from torchest.linalg.small import add_product, diagonal, identity, product, subtract_product, transpose
from torchest.linalg.timeline import TIME, Outputs, aligned, window
from torchest.models.base import Model
from torchest.models.gaussian import Gaussian
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import ArrayLike, whole_number
from torchest.smoothers.backward import backward_covariances, backward_means, reduce_covariance
from torchest.smoothers.square_root import follow_noise_stably, smooth_stably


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


_At = tuple[LinearSystem, Update, _Noise]


def smooth_noise(
    model: LinearModel, y: ArrayLike, u: ArrayLike = None, *, lag: int | None = None
) -> NoiseResult:
    """Estimate w[k] and v[k] from the whole record, or with a `lag` from y[0] to y[k + lag].

    y is `(..., T, m)` with NaN for gaps, and u is `(..., T, q)`. `lag=0` gives the filtered noise. Near the
    end of the record the lag shrinks to the steps that remain. The covariances are those of the errors.
    """
    lag = None if lag is None else whole_number("lag", lag, 0)
    problem = prepare(model, y, u, "smooth_noise")
    lag = None if lag is None or lag >= problem.steps - 1 else lag

    def fast(problem: LinearProblem) -> Solution:
        checked, noise = Checked(problem), pack_noise(problem)
        forward = checked.forward
        mean, cov = _fixed_interval(forward, noise) if lag is None else _fixed_lag(forward, noise, lag)
        return checked.solution(
            [(mean, cov)], noise_shrinkage(problem, noise.cov, cov), running=lag is not None
        )

    def stable(problem: LinearProblem) -> Solution:
        if lag is None:
            return smooth_stably(problem, [noise_readout(problem)])
        return follow_noise_stably(problem, noise_readout(problem), lag=lag)

    return solve_for_noise(model, problem, fast, stable)


def pack_noise(problem: LinearProblem) -> _Noise:
    cov, drive, feed = aligned(problem.loading)
    return _Noise(cov, product(cov, transpose(drive)), product(cov, transpose(feed)))


def noise_readout(problem: LinearProblem) -> Tensor:
    states = len(problem.system.A)
    return identity(states + len(problem.loading.cov), problem.signal)[states:]


def noise_shrinkage(problem: LinearProblem, prior: Tensor, posterior: Tensor) -> Tensor:
    """With an exact sensor or with S, a noise can become exactly known."""
    singular = problem.system.exact or problem.system.GS is not None
    return shrinkage_of(
        prior, posterior, LEAST_SHARE * singular * diagonal(prior.detach()).amin(TIME, keepdim=True)
    )


def solve_for_noise(
    model: Model, problem: LinearProblem, fast: Method, stable: Method, steps: slice = slice(None)
) -> NoiseResult:
    """From methods that estimate [w; v] at these steps."""
    solution = best_solution(problem, fast, stable, [len(problem.loading.cov)])
    ((mean, cov),) = solution.estimates
    w, v = slice(-model.sensors), slice(-model.sensors, None)
    estimates = Estimate(mean[w], cov[w, w]), of_sensors(model, problem, Estimate(mean[v], cov[v, v]), steps)
    (process, measurement), _, failed = deliver(problem, solution._replace(estimates=estimates))
    return NoiseResult(process, measurement, failed)


def filtered_noise(at: _At) -> tuple[Tensor, Tensor, Tensor]:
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
    _, cov, D = filtered_noise(at)
    return step_back_covariance(N, at), (reduce_covariance(cov, D, N),)


def _fixed_interval(forward: ForwardPass, noise: _Noise) -> tuple[Tensor, Tensor]:
    mean = backward_means(_mean_step, forward, forward.means.z, noise)
    cov = backward_covariances(_covariance_step, forward, noise)
    if forward.sensitivity is None or forward.posterior is None:
        return mean, cov
    sensitivity = backward_means(_mean_step, forward, forward.sensitivity.z, noise)
    return add_diffuse_part(mean, cov, sensitivity, forward.posterior, is_noise=True)


def _fixed_lag(forward: ForwardPass, noise: _Noise, lag: int) -> tuple[Tensor, Tensor]:
    """The same sums r and N, cut off `lag` steps ahead."""

    def coefficients(steps: int) -> _At:
        return window((forward.problem.system, forward.update, noise), 0, steps)

    def estimate(z: Tensor) -> Tensor:
        at = system, update, _ = coefficients(z.shape[TIME])
        gain, _, D = filtered_noise(at)
        loop, _, H = error_dynamics(update, system.A, system.C, system.GS)
        r = look_ahead(AffineMap(transpose(loop), product(transpose(H), z)), z.shape[TIME], lag).offset
        return add_product(product(gain, z), D, r)

    at = coefficients(forward.problem.steps)
    _, cov, D = filtered_noise(at)
    cov = reduce_covariance(cov, D, look_ahead(as_lyapunov_map(at), forward.problem.steps, lag).Q)
    mean = estimate(forward.means.z)
    if forward.sensitivity is None:
        return mean, cov
    posterior: Posterior = window(
        forward.running_posterior, lag + 1, lag + 1 + forward.sensitivity.z.shape[TIME]
    )
    return add_diffuse_part(mean, cov, estimate(forward.sensitivity.z), posterior, is_noise=True)
