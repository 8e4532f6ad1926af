"""Smooths any combination `L x[k] + M e[k]` of the state and the step's white noise: a readout.

The noises of a linear model are readouts, and so are the state and the noises of a descriptor model.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchest.filters.linear.adjoint import as_lyapunov_map, step_back, step_back_covariance
from torchest.filters.linear.diffuse import add_diffuse_part
from torchest.filters.linear.forward import ForwardPass, Means
from torchest.filters.linear.precision import Checked, shrinkage_of
from torchest.filters.linear.problem import LinearProblem, LinearSystem
from torchest.filters.linear.rounding import LEAST_SHARE, readout_floor, spread_of
from torchest.filters.square_root.record import Solution
from torchest.filters.updates import Update, error_dynamics
from torchest.linalg.scan import AffineMap, look_ahead
from torchest.linalg.small import add_product, diagonal, identity, product, subtract_product, transpose
from torchest.linalg.timeline import TIME, Outputs, aligned, window
from torchest.smoothers.backward import backward_covariances, backward_means, reduce_covariance


class Predicted(NamedTuple):
    """The covariance of a readout's prediction error, and its covariances with A x + G w and with y."""

    cov: Tensor
    with_state: Tensor
    with_measurement: Tensor


_At = tuple[LinearSystem, Update, Predicted]


class ReadoutPass:
    """A forward pass, and what it predicts of a readout. Only a descriptor model's readouts involve x."""

    def __init__(self, problem: LinearProblem, readout: Tensor) -> None:
        self.checked = Checked(problem, predictions=bool(problem.readouts))
        self.forward: ForwardPass = self.checked.forward
        system, states = problem.system, len(problem.system.A)
        self.L = readout[:, :states] if problem.readouts and readout[:, :states].any() else None
        M, (cov, noise_input, feedthrough) = aligned((readout[:, states:], problem.loading))
        self.terms = spread_of(M.detach(), diagonal(cov.detach()))
        weighted = product(M, cov)
        self.predicted = Predicted(*(product(weighted, transpose(x)) for x in (M, noise_input, feedthrough)))
        # With a noise-free sensor or with S, a noise can become exactly known.
        singular = system.noise_free or system.GS is not None
        self.floor: Tensor | float = LEAST_SHARE * singular * self.terms.amin(TIME, keepdim=True)
        if self.L is not None:
            at = self.predicted, self.terms, self.forward.prediction_covs[0], (self.L, system.A, system.C)
            of_noise, terms, P, others = aligned(at)
            weighted = product(others[0], P)
            self.predicted = Predicted(
                *(add_product(base, weighted, transpose(x)) for base, x in zip(of_noise, others, strict=True))
            )
            self.terms = terms + spread_of(others[0].detach(), diagonal(P.detach()))
            self.floor = LEAST_SHARE * readout_floor(problem, readout)

    def at(self, start: int, stop: int) -> _At:
        return window((self.forward.problem.system, self.forward.update, self.predicted), start, stop)

    def with_prediction(self, correction: Tensor, means: Means, steps: slice = slice(0, None)) -> Tensor:
        """The correction, plus the readout's predicted mean at these steps."""
        if self.L is None:
            return correction
        x = means.predictions[0][:, :, steps]
        return correction + product(window(self.L, steps.start, steps.start + x.shape[TIME]), x)

    def solution(self, mean: Tensor, cov: Tensor, running: bool, step: int | None = None) -> Solution:
        terms = self.terms if step is None else window(self.terms, step, step + 1)
        return self.checked.solution([(mean, cov)], shrinkage_of(terms, cov, self.floor), running)


def noise_readout(problem: LinearProblem) -> Tensor:
    """Of [w; v]."""
    if problem.readouts:
        return torch.cat(problem.readouts[1:])
    states = len(problem.system.A)
    return identity(states + len(problem.loading.cov), problem.signal)[states:]


def smooth_readout(
    problem: LinearProblem, readout: Tensor, *, lag: int | None = None, is_noise: bool = False
) -> Solution:
    """In covariance form: given the whole record, or `lag` later steps."""
    run = ReadoutPass(problem, readout)
    forward = run.forward
    if lag is None:
        cov = backward_covariances(_covariance_step, forward, run.predicted)
    else:
        _, cov, D = filtered_readout(at := run.at(0, problem.steps))
        cov = reduce_covariance(cov, D, look_ahead(as_lyapunov_map(at), problem.steps, lag).Q)

    def estimate(means: Means) -> Tensor:
        if lag is None:
            return run.with_prediction(backward_means(_mean_step, forward, means.z, run.predicted), means)
        return run.with_prediction(_within_lag(run.at(0, means.z.shape[TIME]), means.z, lag), means)

    mean = estimate(forward.means)
    if (sensitivity := forward.sensitivity) is not None and (posterior := forward.posterior) is not None:
        if lag is not None:
            posterior = window(forward.running_posterior, lag + 1, lag + 1 + sensitivity.z.shape[TIME])
        mean, cov = add_diffuse_part(mean, cov, estimate(sensitivity), posterior, is_noise=is_noise)
    return run.solution(mean, cov, running=lag is not None)


def filtered_readout(at: _At) -> tuple[Tensor, Tensor, Tensor]:
    """The gain on z, the filtered covariance, and D: the covariance with the next prediction error.

    Qin and Dai's (3.4) gives D without the part that the filter's gain carries from v into that error.
    """
    system, update, predicted = at
    gain = product(predicted.with_measurement, transpose(update.W))
    _, K, _ = error_dynamics(update, system.A, system.C, system.GS)
    cov = subtract_product(predicted.cov, gain, transpose(gain))
    return gain, cov, subtract_product(predicted.with_state, gain, transpose(K))


def _mean_step(r: Tensor, z: Tensor, at: _At) -> tuple[Tensor, Outputs]:
    system, update, predicted = at
    earlier, weight = step_back(r, z, system, update)
    return earlier, (add_product(product(predicted.with_state, r), predicted.with_measurement, weight),)


def _covariance_step(N: Tensor, at: _At) -> tuple[Tensor, Outputs]:
    _, cov, D = filtered_readout(at)
    return step_back_covariance(N, at), (reduce_covariance(cov, D, N),)


def _within_lag(at: _At, z: Tensor, lag: int) -> Tensor:
    """The same sum r, cut off `lag` steps ahead."""
    system, update, _ = at
    gain, _, D = filtered_readout(at)
    closed_loop, _, H = error_dynamics(update, system.A, system.C, system.GS)
    r = look_ahead(AffineMap(transpose(closed_loop), product(transpose(H), z)), z.shape[TIME], lag).offset
    return add_product(product(gain, z), D, r)
