"""The unscented transform and Gauss-Hermite quadrature, as the regression of a function on their points.

That gives the same moments as the usual weighted sums, in the form of a Jacobian and a noise. So these
filters share the updates of every other filter, and no covariance is a difference of large terms.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch

from torchest.engine.matrix import Matrix, hstack, lower_triangle, minimum, symmetric, where, whitener
from torchest.filters.kalman import Affine, rounding_floor
from torchest.filters.nonlinear.inputs import Noise, NonlinearInputs
from torchest.models.nonlinear_integrator import columns_of_G, through_G

# By the number of states, the quadrature's points along each axis. q of them are exact to degree 2 q - 1.
QUADRATURE_ORDERS = {1: 7, 2: 7, 3: 5, 4: 4, 5: 3, 6: 3}


@dataclass(frozen=True)
class SigmaPoints:
    """The mean, and the points `spread` standard deviations from it along each column of a Cholesky factor.

    `excess` is beta less alpha squared. Unless `definite`, the weights can make a covariance indefinite.
    """

    size: int
    spread: float
    excess: float = 0.0
    definite: bool = True

    @staticmethod
    def of(size: int, alpha: float, beta: float, kappa: float) -> "SigmaPoints":
        spread = alpha * math.sqrt(size + kappa)
        return SigmaPoints(size, spread, beta - alpha**2, beta + alpha**2 * kappa / size >= 0)

    def observe(self, x: Matrix, P: Matrix, at: NonlinearInputs) -> Affine:
        points, factor, W = self._around(x, P, at)
        values = at.h(*at.arguments(points))
        centre, changes = values[:, 0], values[:, 1:] - values[:, 0]
        if at.turn is not None:
            changes = at.wrapped(changes, self._offsets(self._turning(x, factor, centre, at)))
        return self._regression(centre, changes, W, at.R)

    def propagate(self, x: Matrix, P: Matrix, at: NonlinearInputs) -> Affine:
        points, _, W = self._around(x, P, at)
        if at.interval is not None:
            values, _, added = at.integrated(points, P)
            noise = Noise(None, added, None)
        else:
            values = at.f(*at.arguments(points))
            noise = at.noise if at.G is None else self._through_G(at.arguments(points)[0], at)
        values = values if noise.mean is None else values + noise.mean
        dynamics = self._regression(values[:, 0], values[:, 1:] - values[:, 0], W, noise.cov)
        return dynamics._replace(cross=noise.cross)

    def _around(self, x: Matrix, P: Matrix, at: NonlinearInputs) -> tuple[Matrix, Matrix, Matrix]:
        """The points, with the mean first; the factor; and its inverse."""
        variance = P.diagonal()
        W = whitener(P, floor=rounding_floor(variance, at.dtype))
        factor = lower_triangle((W @ P).T)
        if not self.definite:
            # The factor leaves out a negative pivot, which must fail the series and not pass for a zero.
            slack = torch.finfo(at.dtype).eps ** 0.5 * abs(variance)
            W = where(factor.square().sum(1) > variance + slack, math.nan, W)
        return hstack(x, x + self._offsets(factor)), factor, W

    def _turning(self, x: Matrix, factor: Matrix, centre: Matrix, at: NonlinearInputs) -> Matrix:
        """Each angle's slope along each column of the factor, which tells the whole turns to a far point.

        It is zero for an angle that levels off, as a bearing does: a line subtends under half a turn.
        """

        def change(distance: Matrix | float) -> Matrix:
            return where(at.turn > 0, at.wrapped(at.h(*at.arguments(x + factor * distance)) - centre), 0)

        step = torch.finfo(at.dtype).eps ** 0.5
        slope = change(step) / step
        reach = minimum(0.9 * math.pi / abs(slope).max(0), self._farthest())
        secant = (change(reach) - change(-reach)) / (2 * reach)
        return where(abs(secant) > 0.6 * abs(slope), secant, 0).detach()

    def _farthest(self) -> float:
        """Of the points along a column, in standard deviations."""
        return self.spread

    def _offsets(self, factor: Matrix) -> Matrix:
        return hstack(self.spread * factor, -self.spread * factor)

    def _weights(self) -> np.ndarray:
        """A row, for the points after the first."""
        return np.full((1, 2 * self.size), 0.5 / self.spread**2)

    def _regression(self, centre: Matrix, changes: Matrix, W: Matrix, noise: Matrix) -> Affine:
        ahead, behind, scale = changes[:, : self.size], changes[:, self.size :], 0.5 / self.spread
        rise, bend = (ahead - behind) * scale, (ahead + behind) * scale
        shift = bend.sum(1) / self.spread
        return Affine(centre + shift, rise @ W, noise + bend @ bend.T + self.excess * (shift @ shift.T))

    def _through_G(self, points: Matrix, at: NonlinearInputs) -> Noise:
        """The mean of G w at each point, and its covariances averaged over them."""
        (mean, Q, S), columns, outer = at.noise, columns_of_G(at.G, points, at.k), self._weights()
        weighted = [own * np.hstack([[[1 - outer.sum()]], outer]) for own in columns]
        GQ = [sum((own * Q[i, j] for i, own in enumerate(columns)), Q.like(0)) for j in range(Q.rows)]
        return Noise(
            None if mean is None else through_G(at.G, points, at.k, mean),
            symmetric(hstack(*GQ) @ hstack(*weighted).T),
            None if S is None else hstack(*(own.sum(1) for own in weighted)) @ S,
        )


@dataclass(frozen=True)
class Quadrature(SigmaPoints):
    """A grid of Gauss-Hermite points along the factor's columns (Ito and Xiong 2000)."""

    @staticmethod
    def over(size: int) -> "Quadrature":
        """The spread is the points' root mean square distance, and only serves to judge rounding."""
        return Quadrature(size, math.sqrt(size))

    def _grid(self) -> np.ndarray:
        """For each point and axis, the node and its weight: `(2, size, points)`."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(QUADRATURE_ORDERS[self.size])
        pairs = zip(nodes, weights / weights.sum(), strict=True)
        return np.array(list(itertools.product(pairs, repeat=self.size))).T

    def _farthest(self) -> float:
        return float(self._grid()[0].max())

    def _offsets(self, factor: Matrix) -> Matrix:
        return factor @ factor.like(self._grid()[0])

    def _weights(self) -> np.ndarray:
        return self._grid()[1].prod(0, keepdims=True)

    def _regression(self, centre: Matrix, changes: Matrix, W: Matrix, noise: Matrix) -> Affine:
        nodes, weights = self._grid()[0], self._weights()
        shift, rise = changes @ W.like(weights.T), changes @ W.like((nodes * weights).T)
        residual = (changes - shift - rise @ W.like(nodes)) * np.sqrt(weights)
        return Affine(centre + shift, rise @ W, noise + residual @ residual.T)
