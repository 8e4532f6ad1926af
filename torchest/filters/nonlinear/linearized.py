"""What one step of a nonlinear filter knows, and the model linearised about its estimate.

Everything is in lanes, `(rows, cols, lanes)`. A `Moment` of a whole record has a time axis before the lanes.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchest.linalg.small import product, sandwich, symmetrize
from torchest.linalg.timeline import Outputs


class Plant(NamedTuple):
    """f and h return a value and its Jacobians, or else values at sigma points. G is None if it is a matrix.

    x0 and b0 are the start. `noise_free` says that R may be singular. `turn` is a column that holds 2 pi for
    each sensor that is an angle and 0 for the others, or None if there are no angles.
    """

    f: Callable[..., Any]
    h: Callable[..., Any]
    G: Callable[..., Tensor] | None
    x0: Tensor
    b0: Tensor | None
    noise_free: bool
    turn: Tensor | None


class Noise(NamedTuple):
    """The mean and covariance of the process noise, and its covariance with the measurement noise."""

    mean: Tensor | None
    cov: Tensor
    cross: Tensor | None

    def through(self, G: Tensor) -> "Noise":
        """The same for G w."""
        mean, cross = (None if part is None else product(G, part) for part in (self.mean, self.cross))
        return Noise(mean, symmetrize(sandwich(G, self.cov)), cross)


class Moment(NamedTuple):
    """One step's data. y is less the mean of v, and `variances` is the diagonal of R.

    `noise` is that of G w, or of w if G is a function.
    """

    y: Tensor
    observed: Tensor | None
    u: Tensor | None
    k: Tensor
    R: Tensor
    variances: Tensor
    noise: Noise


class Affine(NamedTuple):
    """A function about the estimate of [x; b]: `value + jacobian (the estimate's error) + noise`."""

    value: Tensor
    jacobian: Tensor
    cov: Tensor
    cross: Tensor | None = None


def wrapped(difference: Tensor, turn: Tensor | None) -> Tensor:
    """Within half a turn, for the sensors that are angles."""
    return difference if turn is None else difference - turn * (difference.detach() / math.tau).round()


def residual(plant: Plant, at: Moment, expected: Tensor) -> Tensor:
    """The innovation, which is zero in gaps."""
    innovation = wrapped(at.y - expected, plant.turn)
    return innovation if at.observed is None else torch.where(at.observed, innovation, 0.0)


def observe(plant: Plant, at: Moment, x: Tensor, b: Tensor | None) -> Outputs:
    """The value of h, and its Jacobians by x and, with a bias, by b."""
    return plant.h(*arguments_at(plant, at, x, b))


def propagate(plant: Plant, at: Moment, x: Tensor, b: Tensor | None) -> tuple[Tensor, Outputs, Noise]:
    """The next state's mean, the Jacobians of f by x and, with a bias, by b, and the noise G w."""
    arguments = arguments_at(plant, at, x, b)
    following, *jacobians = plant.f(*arguments)
    noise = at.noise if plant.G is None else at.noise.through(plant.G(*arguments))
    return following if noise.mean is None else following + noise.mean, tuple(jacobians), noise


def arguments_at(plant: Plant, at: Moment, x: Tensor, b: Tensor | None) -> tuple[Tensor | None, ...]:
    """A failed series is given its start: NaN could make a table look-up raise, and end the whole batch."""
    if b is not None and plant.b0 is not None:
        b = torch.where(b.isnan(), plant.b0, b).contiguous()
    return torch.where(x.isnan(), plant.x0, x).contiguous(), b, at.u, at.k
