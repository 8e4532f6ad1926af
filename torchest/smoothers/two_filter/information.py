"""The backward information filter, and its combination with an estimate from the other side.

They stand for Pan's (2.9) and (2.10), and for his (2.5): N is the inverse of his P_b less that of his pi.

The measurements from step k on have the likelihood exp(r' x - x' N x / 2) in x[k]. Neither A nor any
covariance is inverted. A noise-free sensor would make N infinite, so the likelihood is that of x[k] blurred
by a small `reference` covariance, which the combination takes out again. It is zero if R is definite.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchest.engine import matrix
from torchest.engine.protocol import CovarianceMap, MeanMap, Outputs
from torchest.engine.run import run
from torchest.filters.kalman import KalmanFilter, LinearInputs, Moments, Updated, closed_loop
from torchest.filters.linear.forward import FilterPass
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
from torchest.linalg.timeline import stretch


class Information(NamedTuple):
    """Given x[k] and y[k], the next state is `L x[k] + noise`, and that noise's covariance is `noise`."""

    N: Tensor
    r: Tensor
    reference: Tensor
    L: Tensor
    noise: Tensor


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


@dataclass(frozen=True)
class _InformationFilter(KalmanFilter):
    """Its coefficients are those of one step of the Kalman filter from a known state."""

    def init(self, at: LinearInputs) -> Any:
        return ()

    def update(self, state: Any, at: LinearInputs) -> Updated:
        return super().update(Moments(matrix.zeros_like(at.x0), at.reference), at)

    def predict(self, updated: Updated, at: LinearInputs) -> Any:
        return ()

    def init_backward(self, state: Any, at: LinearInputs) -> Any:
        return matrix.zeros_like(at.x0), matrix.zeros_like(at.P0)

    def _coefficients(self, step: Updated, N: matrix.Matrix, at: LinearInputs) -> tuple[matrix.Matrix, ...]:
        L, _, H = closed_loop(step, self.propagate(step, at))
        offset, noise = super().predict(step, at)
        return L, H, offset, noise - at.reference, matrix.solve_shifted(noise - at.reference, N, L).T

    def backward(self, later: Any, updated: Updated, at: LinearInputs) -> tuple[Any, Outputs]:
        r, N = later
        L, H, offset, noise, transition = self._coefficients(updated, N, at)
        r, N = H.T @ updated.z + transition @ (r - N @ offset), matrix.symmetric(H.T @ H + transition @ N @ L)
        return (r, N), {"r": r, "N": N, "noise": noise}

    def maps(self, updated: Updated, later: Any, at: LinearInputs) -> tuple[Any, Any]:
        L, _, _, noise, transition = self._coefficients(updated, later[1], at)
        return (), (MeanMap(transition), CovarianceMap(L.T, noise))


def backward_information(forward: FilterPass) -> Information:
    """The forward pass's W serves only to leave out noise-free measurements that say nothing new."""
    problem = forward.problem
    at = problem.inputs()._replace(reference=problem.reference)
    at = at._replace(observed=diagonal(forward.found["W"]) != 0) if at.noise_free else at
    found = run(_InformationFilter(), at, problem.steps, ["N", "r", "L", "noise"])
    L, noise = (stretch(found[name], problem.steps) for name in ("L", "noise"))
    return Information(found["N"], found["r"], problem.reference, L, noise)


def combine(P: Tensor, N: Tensor, reference: Tensor) -> Weights:
    """No covariance is a difference here, so a wide P costs no digits."""
    eye = identity(len(P), P)
    both = torch.cat(torch.broadcast_tensors(eye, P), 1)
    spread, shrunk = solve_shifted(P - reference, N, both).chunk(2, 1)
    unblur = subtract_product(eye, reference, N)
    return Weights(product(unblur, spread), transpose(shrunk), symmetrize(product(unblur, shrunk)), spread)
