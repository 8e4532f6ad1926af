"""The backward pass in r and N, which the state and noise smoothers share.

r[k] sums what the innovations from step k on say about the error of the prediction of x[k], and N[k] is its
covariance. A quantity whose filtered error has covariance D with the prediction error of x[k+1] gains
D r[k+1] in its mean, and loses D N[k+1] D' of its covariance. No state covariance is inverted.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchest.filters.linear.forward import ForwardPass
from torchest.filters.linear.problem import LinearSystem
from torchest.filters.updates import Update, error_dynamics
from torchest.linalg.covariance import CovarianceRecursion, run_covariances
from torchest.linalg.recurrence import Step, run_linear
from torchest.linalg.scan import RiccatiMap
from torchest.linalg.small import (
    add_product,
    product,
    sandwich,
    subtract_product,
    symmetrize,
    transpose,
)
from torchest.linalg.timeline import Outputs


def step_back(r: Tensor, z: Tensor, system: LinearSystem, update: Update) -> tuple[Tensor, Tensor]:
    """r[k] from r[k+1], and the weight that the smoothed estimates give to this step's measurement."""
    pulled = product(transpose(system.A), r)
    residual = subtract_product(z, transpose(update.U), pulled)
    if system.GS is not None:
        residual = subtract_product(residual, update.W, product(transpose(system.GS), r))
    weight = product(transpose(update.W), residual)
    return add_product(pulled, transpose(system.C), weight), weight


def as_lyapunov_map(at: tuple) -> RiccatiMap:
    """N[k+1] -> N[k]. `at` starts with the system and the update."""
    system, update = at[:2]
    loop, _, H = error_dynamics(update, system.A, system.C, system.GS)
    return RiccatiMap(transpose(loop), product(transpose(H), H))


def step_back_covariance(N: Tensor, at: tuple) -> Tensor:
    F, gained, _ = as_lyapunov_map(at)
    return sandwich(F, N, gained)


def reduce_covariance(cov: Tensor, D: Tensor, N: Tensor) -> Tensor:
    return symmetrize(subtract_product(cov, product(D, N), transpose(D)))


def backward_covariances(
    step: Callable[[Tensor, Any], tuple[Tensor, Outputs]], forward: ForwardPass, *extra: Any
) -> Tensor:
    """The output of `step(N, (system, update, *extra))` at every step."""
    problem = forward.problem
    at = (problem.system, forward.update, *extra)
    recursion = CovarianceRecursion(step, as_lyapunov_map)
    return run_covariances(recursion, torch.zeros_like(problem.start.cov), at, problem.steps, reverse=True)[0]


def backward_means(
    step: Step, forward: ForwardPass, z: Tensor, *extra: Any, add_to: Tensor | None = None
) -> Tensor:
    """The output of `step(r, z, (system, update, *extra))` at every step of z."""
    system = forward.problem.system
    at = (system, forward.update, *extra)
    return run_linear(step, z.new_zeros(len(system.A), 1, 1, 1), z, at, reverse=True, add_to=add_to)[0]
