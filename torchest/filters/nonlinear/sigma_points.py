"""The unscented transform, as the regression of a function's values on the sigma points.

That gives the same moments as the usual weighted sums, in the form of a Jacobian and a noise. So the
unscented filter shares the updates of every other filter, and no covariance is a difference of large terms.
"""

import math
from typing import NamedTuple

import torch

from torchest.engine.matrix import Matrix, hstack, lower_triangle, where, whitener
from torchest.filters.kalman import Affine, rounding_floor
from torchest.filters.nonlinear.inputs import Noise, NonlinearInputs


class SigmaPoints(NamedTuple):
    """The mean, and the points `spread` standard deviations from it along each column of a Cholesky factor.

    `excess` is beta less alpha squared. Unless `definite`, the weights can make a covariance indefinite.
    """

    size: int
    spread: float
    excess: float
    definite: bool

    @staticmethod
    def of(size: int, alpha: float, beta: float, kappa: float) -> "SigmaPoints":
        spread = alpha * math.sqrt(size + kappa)
        return SigmaPoints(size, spread, beta - alpha**2, beta + alpha**2 * kappa / size >= 0)

    def observe(self, x: Matrix, P: Matrix, at: NonlinearInputs) -> Affine:
        points, W = self._around(x, P, at)
        values = at.h(*at.arguments(points))
        return self._regression(values[:, 0], at.wrapped(values[:, 1:] - values[:, 0]), W, at.R)

    def propagate(self, x: Matrix, P: Matrix, at: NonlinearInputs) -> Affine:
        points, W = self._around(x, P, at)
        if at.interval is not None:
            values, _, added = at.integrated(points, P)
            return self._regression(values[:, 0], values[:, 1:] - values[:, 0], W, added)
        values, noise = at.f(*at.arguments(points)), at.noise
        if at.G is not None:
            means, covs, crosses = zip(
                *(at.noise_at(points[:, j]) for j in range(2 * self.size + 1)), strict=True
            )
            noise = Noise(
                None if noise.mean is None else hstack(*means), self._average(covs), self._average(crosses)
            )
        values = values if noise.mean is None else values + noise.mean
        return self._regression(values[:, 0], values[:, 1:] - values[:, 0], W, noise.cov)._replace(
            cross=noise.cross
        )

    def _around(self, x: Matrix, P: Matrix, at: NonlinearInputs) -> tuple[Matrix, Matrix]:
        """The points, and the inverse of the factor."""
        variance = P.diagonal()
        W = whitener(P, floor=rounding_floor(variance, at.dtype))
        factor = lower_triangle((W @ P).T)
        if not self.definite:
            # The factor leaves out a negative pivot, which must fail the series and not pass for a zero.
            slack = torch.finfo(at.dtype).eps ** 0.5 * abs(variance)
            W = where(factor.square().sum(1) > variance + slack, math.nan, W)
        return hstack(x, x + self.spread * factor, x - self.spread * factor), W

    def _regression(self, centre: Matrix, changes: Matrix, W: Matrix, noise: Matrix) -> Affine:
        ahead, behind, scale = changes[:, : self.size], changes[:, self.size :], 0.5 / self.spread
        rise, bend = (ahead - behind) * scale, (ahead + behind) * scale
        shift = bend.sum(1) / self.spread
        return Affine(centre + shift, rise @ W, noise + bend @ bend.T + self.excess * (shift @ shift.T))

    def _average(self, matrices: tuple) -> Matrix | None:
        centre, *others = matrices
        return None if centre is None else centre + sum(x - centre for x in others) / (2 * self.spread**2)
