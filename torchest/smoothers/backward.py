"""The backward pass in r and N, which the state and noise smoothers share.

A quantity whose filtered error has covariance D with the prediction error of x[k+1] gains D r[k+1] in its
mean, and loses D N[k+1] D' of its covariance. No state covariance is inverted.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchest.filters.linear.adjoint import as_lyapunov_map
from torchest.filters.linear.forward import ForwardPass
from torchest.linalg.covariance import CovarianceRecursion, run_covariances
from torchest.linalg.recurrence import Step, run_linear
from torchest.linalg.small import (
    product,
    subtract_product,
    symmetrize,
    transpose,
)
from torchest.linalg.timeline import Outputs


def reduce_covariance(cov: Tensor, D: Tensor, N: Tensor) -> Tensor:
    return symmetrize(subtract_product(cov, product(D, N), transpose(D)))


def backward_covariances(
    step: Callable[[Tensor, Any], tuple[Tensor, Outputs]], forward: ForwardPass, *extra: Any
) -> Tensor:
    """The output of `step(N, (system, update, *extra))` at every step."""
    problem = forward.problem
    at = (problem.system, forward.update, *extra)
    recursion = CovarianceRecursion(step, as_lyapunov_map, is_lyapunov=True)
    return run_covariances(recursion, torch.zeros_like(problem.start.cov), at, problem.steps, reverse=True)[
        0
    ][0]


def backward_means(
    step: Step, forward: ForwardPass, z: Tensor, *extra: Any, add_to: Tensor | None = None
) -> Tensor:
    """The output of `step(r, z, (system, update, *extra))` at every step of z."""
    system = forward.problem.system
    at = (system, forward.update, *extra)
    return run_linear(step, z.new_zeros(len(system.A), 1, 1, 1), z, at, reverse=True, add_to=add_to)[0]
