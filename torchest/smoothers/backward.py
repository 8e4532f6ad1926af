"""The backward pass, which every linear smoother in covariance form uses (Qin and Dai, Theorem 2).

r[k] sums what the innovations from step k on say about the error of the prediction of x[k], and N[k] is its
covariance. A quantity whose filtered error has covariance D with the prediction error of x[k+1] gains D
r[k+1] in its mean, and loses D N[k+1] D' of its covariance. No state covariance is inverted.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torchest.engine.matrix import Matrix, sandwich, zeros_like
from torchest.engine.protocol import CovarianceMap, MeanMap, Outputs
from torchest.filters.kalman import ClosedLoop, KalmanFilter, LinearInputs, Moments, Updated, closed_loop
from torchest.filters.linear.rounding import shrinkage_of


class Later(NamedTuple):
    """What the later measurements say: r[k+1] and N[k+1]."""

    r: Matrix
    N: Matrix

    def smoothed(self, name: str, mean: Matrix, cov: Matrix, D: Matrix) -> dict[str, Matrix]:
        """From a quantity's filtered mean and covariance (4.1, 4.5)."""
        cov = cov - sandwich(D, self.N)
        return {name: mean + D @ self.r, f"{name}_cov": cov, f"{name}_variance": cov.diagonal()}


@dataclass(frozen=True)
class Smoother(KalmanFilter):
    """Of the state. A subclass smooths something else, with its own `smoothed`."""

    def smoothed(self, later: Later, step: Updated, at: LinearInputs) -> Outputs:
        D = (at.A @ step.P).T
        D = D if at.GS is None else D - step.U @ (at.GS @ step.W.T).T
        found = later.smoothed("smoothed", step.x, step.P, D)
        return {**found, "shrinkage": shrinkage_of(step.P.diagonal(), found["smoothed_variance"], at.floor)}

    def loop(self, step: Updated, at: LinearInputs) -> ClosedLoop:
        return closed_loop(step, self.propagate(step, at))

    def weight(self, later: Later, step: Updated, at: LinearInputs) -> Matrix:
        """The smoothed estimates' weight on this measurement. Without S, the smoothed v is R times this."""
        return step.W.T @ (step.z - self.loop(step, at).K.T @ later.r)

    def init_backward(self, state: Moments, at: LinearInputs) -> Later:
        return Later(zeros_like(state.x), zeros_like(state.P))

    def backward(self, later: Later, updated: Updated, at: LinearInputs) -> tuple[Later, Outputs]:
        """(4.2) and (4.6). The paper's S is N here."""
        L, _, H = self.loop(updated, at)
        r = at.A.T @ later.r + at.C.T @ self.weight(later, updated, at)
        return Later(r, sandwich(L.T, later.N) + H.T @ H), {"N": later.N, **self.smoothed(later, updated, at)}

    def maps(self, updated: Updated, later: Later, at: LinearInputs) -> tuple[Any, Any]:
        L = self.loop(updated, at).L
        return super().maps(updated, later, at)[0], (MeanMap(L.T), CovarianceMap(L.T))
