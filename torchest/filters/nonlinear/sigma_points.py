"""The unscented transform, as the regression of a function's values on the sigma points.

That gives the same moments as the usual weighted sums, in the form of a slope and a noise. So the unscented
filter shares the updates of every other filter, and no covariance is a difference of large terms.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchest.filters.nonlinear.linearized import Affine, Moment, Noise, Plant, arguments_at, wrapped
from torchest.linalg.small import add_product, diagonal, product, rounding_floor, transpose, whitener
from torchest.linalg.timeline import map_tensors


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

    def observe(self, plant: Plant, at: Moment, mean: Tensor, P: Tensor) -> Affine:
        arguments, W = self._around(plant, at, mean, P)
        return self._regression(plant.h(*arguments), W, at.R, plant.turn)

    def propagate(self, plant: Plant, at: Moment, mean: Tensor, P: Tensor) -> Affine:
        arguments, W = self._around(plant, at, mean, P)
        values, noise = plant.f(*arguments), at.noise
        if plant.G is not None:
            each = map_tensors(lambda part: part.unsqueeze(2), noise).through(plant.G(*arguments))
            averages = map_tensors(self._average, (each.cov, each.cross))
            noise = Noise(None if each.mean is None else each.mean[:, 0], *averages)
        values = values if noise.mean is None else values + noise.mean
        return self._regression(values, W, noise.cov, None)._replace(cross=noise.cross)

    def _around(self, plant: Plant, at: Moment, mean: Tensor, P: Tensor) -> tuple[tuple, Tensor]:
        """The arguments of f and h at the points, and the inverse of the factor."""
        variance = diagonal(P)
        W = whitener(P, floor=rounding_floor(variance))
        factor = product(P, transpose(W)).movedim(-1, 0).tril().movedim(0, -1)
        if not self.definite:
            # The factor leaves out a negative pivot, which must fail the series and not pass for a zero.
            slack = torch.finfo(P.dtype).eps ** 0.5 * variance.abs()
            W = torch.where(factor.square().sum(1, keepdim=True) > variance + slack, math.nan, W)
        offsets = self.spread * factor
        points, states = torch.cat([mean, mean + offsets, mean - offsets], 1), len(plant.x0)
        return arguments_at(plant, at, points[:states], None if plant.b0 is None else points[states:]), W

    def _regression(self, values: Tensor, W: Tensor, noise: Tensor, turn: Tensor | None) -> Affine:
        centre = values[:, :1]
        ahead, behind = wrapped(values[:, 1:] - centre, turn).chunk(2, 1)
        rise, bend = (ahead - behind) / (2 * self.spread), (ahead + behind) / (2 * self.spread)
        shift = bend.sum(1, keepdim=True) / self.spread
        cov = add_product(noise, bend, transpose(bend)) + self.excess * (shift * transpose(shift))
        return Affine(centre + shift, product(rise, W), cov)

    def _average(self, matrices: Tensor) -> Tensor:
        centre = matrices[:, :, :1]
        return centre[:, :, 0] + (matrices[:, :, 1:] - centre).sum(2) / (2 * self.spread**2)
