"""The backward information filter, and its combination with an estimate from the other side.

The measurements from step k on have the likelihood exp(r' x - x' N x / 2) in x[k]. Neither A nor any
covariance is inverted. A noise-free sensor would make N infinite, so the likelihood is that of x[k] plus
noise of a small `reference` covariance, which the combination takes out again. It is zero if R is definite.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchest.filters.linear.forward import ForwardPass, as_riccati_map
from torchest.filters.updates import error_dynamics, measurement_update
from torchest.linalg.covariance import CovarianceRecursion, run_covariances
from torchest.linalg.recurrence import run_linear
from torchest.linalg.scan import RiccatiMap
from torchest.linalg.small import (
    add_product,
    diagonal,
    identity,
    product,
    solve_shifted,
    subtract_product,
    symmetrize,
    transpose,
)
from torchest.linalg.timeline import Outputs, aligned


class Information(NamedTuple):
    N: Tensor
    r: Tensor
    reference: Tensor


class Weights(NamedTuple):
    """For an estimate x with covariance P: the combined mean is `keep x + gain r`, with covariance `cov`.

    `spread` is (I + (P - reference) N)^-1.
    """

    keep: Tensor
    gain: Tensor
    cov: Tensor
    spread: Tensor

    def mean(self, x: Tensor, r: Tensor) -> Tensor:
        return add_product(product(self.keep, x), self.gain, r)


def backward_information(forward: ForwardPass) -> Information:
    """It uses the forward pass only to leave out noise-free measurements that repeat earlier ones."""
    problem = forward.problem
    system, reference = problem.system, problem.reference
    if system.noise_free:
        system = system._replace(observed=diagonal(forward.update.W) != 0)
    system = aligned(system)
    closed_loop, growth, gained = as_riccati_map(reference, system)
    assert gained is not None
    recursion = CovarianceRecursion(_information_step, as_map=lambda dual: dual)
    dual = RiccatiMap(transpose(closed_loop), gained, growth)
    (N, *transitions), _ = run_covariances(
        recursion, torch.zeros_like(problem.start.cov), dual, problem.steps, reverse=True
    )

    update, _ = measurement_update(reference, system.C, system.R, system.observed, system.noise_free)
    _, K, H = error_dynamics(update, system.A, system.C, system.GS)
    at = (product(transpose(H), update.W), product(K, update.W), *transitions)
    (r,) = run_linear(_score_step, N.new_zeros(len(N), 1, 1, 1), problem.signal, at, reverse=True)
    return Information(N, r, reference)


def _information_step(N: Tensor, dual: RiccatiMap) -> tuple[Tensor, Outputs]:
    transition = dual.closed_loop(N)
    weighted = product(transition, N)
    earlier = symmetrize(add_product(dual.Q, weighted, transpose(dual.F)))
    return earlier, (earlier, transition, weighted)


def _score_step(r: Tensor, signal: Tensor, at: tuple[Tensor, ...]) -> tuple[Tensor, Outputs]:
    weight, gain, transition, weighted = at
    sensors = gain.shape[1]
    y, input_term = signal[:sensors], signal[sensors:] if signal.shape[0] > sensors else None
    earlier = subtract_product(
        add_product(product(weight, y), transition, r), weighted, add_product(input_term, gain, y)
    )
    return earlier, (earlier,)


def combine(P: Tensor, N: Tensor, reference: Tensor) -> Weights:
    """No covariance is a difference here, so a wide P costs no digits."""
    eye = identity(len(P), P)
    both = torch.cat(torch.broadcast_tensors(eye, P), 1)
    spread, shrunk = solve_shifted(P - reference, N, both).chunk(2, 1)
    unblur = subtract_product(eye, reference, N)
    return Weights(product(unblur, spread), transpose(shrunk), symmetrize(product(unblur, shrunk)), spread)
