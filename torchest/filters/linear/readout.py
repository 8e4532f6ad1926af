"""Filters any combination `L x[k] + M e[k]` of the state and the step's white noise: a readout.

The noises of a linear model are readouts, and so are the state and the noises of a descriptor model.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from torchest.engine.matrix import Matrix, maximum, sandwich
from torchest.engine.protocol import Largest, Outputs
from torchest.filters.kalman import KalmanFilter, LinearInputs, Updated, closed_loop, largest_variance
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.rounding import readout_floor, shrinkage_of


class Readout(NamedTuple):
    """L is None for a readout of the noise alone. `floor` is as `readout_floor` gives it."""

    L: Any
    M: Any
    floor: Any

    @staticmethod
    def of(problem: LinearProblem, matrix: Tensor) -> "Readout":
        L, M = matrix.tensor_split([len(problem.system.A)], 1)
        return Readout(L if problem.readouts and L.any() else None, M, readout_floor(problem, matrix))


class FilteredReadout(NamedTuple):
    """`gain` is on z, and D is the error's covariance with the next prediction's error.

    `terms` are the variances whose rounding is in `cov`, and `prior_terms` those whose rounding is in D.
    """

    mean: Matrix
    cov: Matrix
    gain: Matrix
    D: Matrix
    terms: Matrix
    prior_terms: Matrix


def filtered_readout(readout: Readout, step: Updated, at: LinearInputs, K: Matrix) -> FilteredReadout:
    """`at.more` starts with the problem's `loading`, and K is the predictor's gain on z.

    For w these are Qin and Dai's (3.5), (3.8) and (3.4). As printed, (3.4) lacks the part of D that the
    filter's gain carries from v into the next error.
    """
    (L, M, _), (noise, G, N), P = readout, at.more[0], step.prior.P
    gain, with_next = M @ noise @ (step.W @ N).T, M @ noise @ G.T
    gain, with_next = (gain, with_next) if L is None else (gain + L @ step.U, with_next + L @ (at.A @ P).T)
    # The error is written out in x and e, as Joseph's form does, so that no variance is a difference.
    of_state, of_noise = -(gain @ step.W @ at.C), M - gain @ step.W @ N
    of_state = of_state if L is None else L + of_state
    mean, prior_terms = gain @ step.z, largest_variance(M, noise.diagonal())
    return FilteredReadout(
        mean if L is None else L @ step.prior.x + mean,
        sandwich(of_state, P) + sandwich(of_noise, noise),
        gain,
        with_next - gain @ K.T,
        largest_variance(of_state, P.diagonal()),
        prior_terms if L is None else prior_terms + largest_variance(L, P.diagonal()),
    )


@dataclass(frozen=True)
class ReadoutFilter(KalmanFilter):
    """`at.more` is the `loading` and then the readouts, whose outputs are named by their places from 0."""

    def outputs(self, updated: Updated, at: LinearInputs) -> Outputs:
        found, K, shrinkage = (
            super().outputs(updated, at),
            closed_loop(updated, self.propagate(updated, at)).K,
            at.A.like(1),
        )
        for i, readout in enumerate(at.more[1:]):
            own = filtered_readout(readout, updated, at, K)
            found |= {
                f"{i}": own.mean,
                f"{i}_cov": own.cov,
                f"{i}_gain": own.gain,
                f"{i}_D": own.D,
                f"{i}_terms": own.prior_terms,
            }
            shrinkage = maximum(shrinkage, shrinkage_of(own.terms, own.cov.diagonal(), readout.floor).term)
        return found | {"shrinkage": Largest(shrinkage)}
