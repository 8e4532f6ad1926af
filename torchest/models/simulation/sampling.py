"""Seeded noise for simulations. A run's draws depend on the seed and on the run's number alone."""

import math
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchest.display.over_time import OverTime
from torchest.linalg.layout import Shape
from torchest.linalg.small import batch_first, batch_last, square_root
from torchest.models.base import Model
from torchest.models.simulation.stream import uniform_draws
from torchest.models.validation.arrays import ArrayLike, common_batch, follow
from torchest.models.validation.covariances import joint_covariance
from torchest.models.validation.matrices import multiply
from torchest.models.validation.measurements import read_inputs


@dataclass(frozen=True, eq=False)
class Sampler:
    """Draws for `runs`, or for one run with no run axis if that is None, on the device of `like`.

    With `paired`, the model's one batch axis is that of the runs: each run has a model of its own.
    """

    runs: range | None
    seed: int | list[int] | None
    like: Tensor
    paired: bool = False

    def standard_normal(self, shape: Shape) -> Tensor:
        """`(runs, *shape)`. Call it once: a second call repeats the same numbers."""
        runs = self.runs or range(1)
        # One uniform number makes one normal one, so that every run takes equally many from the stream.
        uniform = uniform_draws(self.seed, runs, shape[self.paired :], self.like.device)
        normal = uniform.mul_(2).sub_(1 - 2.0**-53).erfinv_().mul_(math.sqrt(2))
        return follow(normal[0] if self.runs is None else normal, self.like)

    def start_and_noise(
        self,
        batch: Shape,
        steps: int,
        P0: Tensor,
        Q: Tensor,
        R: Tensor,
        S: Tensor | None,
        root: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The start's deviation `(runs, *batch, n)`, and w and v `(runs, *batch, steps, size)`.

        P0 is finite, `(..., n, n)`, and `root` a better factor than it gives.
        Q, R and S are `(..., T or 1, rows, cols)`.
        """
        states, noises, sensors = P0.shape[-1], Q.shape[-1], R.shape[-1]
        draws = self.standard_normal((*batch, states + steps * (noises + sensors)))
        start = multiply(
            (_factor(P0) if root is None else root).unsqueeze(-3), draws[..., None, :states]
        ).squeeze(-2)
        noise = multiply(_factor(joint_covariance(Q, R, S)), draws[..., states:].unflatten(-1, (steps, -1)))
        return start, noise[..., :noises], noise[..., noises:]


def _factor(cov: Tensor) -> Tensor:
    return batch_first(square_root(batch_last(cov)))


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(OverTime):
    """What `simulate` drew. Each path is `(runs, ..., T, size)`, in the model's units.

    Attributes
    ----------
    x, y : Tensor
        The states and the measurements.
    w, v : Tensor
        The process noise and the measurement noise.

    Examples
    --------
    >>> import torchest as te
    >>> drawn = te.simulate(te.LinearModel(A=0.5, C=2, Q=1, R=1), 10)
    >>> drawn.y.allclose(2 * drawn.x + drawn.v)
    True
    """

    _RANKS: ClassVar = {"x": 2, "y": 2, "w": 2, "v": 2}

    x: Tensor
    y: Tensor
    w: Tensor
    v: Tensor


def inputs_and_batch(model: Model, u: ArrayLike, steps: int) -> tuple[Tensor | None, Shape]:
    u = read_inputs(u, model.inputs, steps)
    return u, common_batch({**model._batches(), "u": () if u is None else tuple(u.shape[:-2])})
