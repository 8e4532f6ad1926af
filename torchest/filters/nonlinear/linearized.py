"""What one step of a nonlinear filter knows, and the model linearised about its estimate.

Everything is in lanes, `(rows, cols, lanes)`. A `Moment` of a whole record has a time axis before the lanes.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchest.linalg.small import product, sandwich, symmetrize
from torchest.linalg.timeline import Outputs


class Plant(NamedTuple):
    """f and h return a value and its Jacobians. G is None unless it depends on the state.

    x0 and b0 are the start. `exact` says that R may be singular.
    """

    f: Callable[..., Outputs]
    h: Callable[..., Outputs]
    G: Callable[..., Tensor] | None
    x0: Tensor
    b0: Tensor | None
    exact: bool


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


def observe(plant: Plant, at: Moment, x: Tensor, b: Tensor | None) -> Outputs:
    """The innovation, which is zero in gaps, and the Jacobians of h by x and, with a bias, by b."""
    expected, *jacobians = plant.h(*_arguments(plant, at, x, b))
    innovation = at.y - expected
    return innovation if at.observed is None else torch.where(at.observed, innovation, 0.0), *jacobians


def propagate(plant: Plant, at: Moment, x: Tensor, b: Tensor | None) -> tuple[Tensor, Outputs, Noise]:
    """The next state's mean, the Jacobians of f by x and, with a bias, by b, and the noise G w."""
    arguments = _arguments(plant, at, x, b)
    following, *jacobians = plant.f(*arguments)
    noise = at.noise if plant.G is None else at.noise.through(plant.G(*arguments))
    return following if noise.mean is None else following + noise.mean, tuple(jacobians), noise


def _arguments(plant: Plant, at: Moment, x: Tensor, b: Tensor | None) -> tuple[Tensor | None, ...]:
    """A failed series is given its start: NaN could make a table look-up raise, and end the whole batch."""
    if b is not None and plant.b0 is not None:
        b = torch.where(b.isnan(), plant.b0, b).contiguous()
    return torch.where(x.isnan(), plant.x0, x).contiguous(), b, at.u, at.k
