"""The linear Gaussian state-space model."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchest.linalg.steady import solve_lyapunov, spectral_radius
from torchest.models.base import Model
from torchest.models.validation.arrays import ArrayLike, follow
from torchest.models.validation.matrices import Matrix, PerStep, over_time

LINEAR_AXES = {
    "A": ("states", "states"),
    "C": ("sensors", "states"),
    "G": ("states", "noises"),
    "Q": ("noises", "noises"),
    "R": ("sensors", "sensors"),
    "S": ("noises", "sensors"),
    "B": ("states", "inputs"),
    "D": ("sensors", "inputs"),
    "x0": ("states",),
    "P0": ("states", "states"),
}


@dataclass(frozen=True, eq=False, init=False)
class LinearModel(Model):
    """A linear system with Gaussian noise::

        x[k+1] = A x[k] + B u[k] + G w[k]        cov([w[k]; v[k]]) = [[Q, S], [S', R]]
        y[k]   = C x[k] + D u[k] + v[k]          x[0] ~ N(x0, P0), before y[0] is seen

    With n states, m sensors, p noises and q inputs: A and P0 are `(..., n, n)`, C `(..., m, n)`,
    G `(..., n, p)`, Q `(..., p, p)`, R `(..., m, m)`, S `(..., p, m)`, B `(..., n, q)`, D `(..., m, q)` and
    x0 `(..., n)`. Leading axes are batch axes; wrap a matrix in `PerStep` to vary it with time. A number is
    that multiple of the identity, and a 1-D covariance is a diagonal. Covariances are in squared units.

    G defaults to the identity, and S, B, D and x0 to zero. Without P0 the start is the stationary
    distribution if A is constant and stable, and otherwise unknown. `inf` on P0's diagonal marks single
    states as unknown.
    """

    _AXES = LINEAR_AXES

    A: Matrix
    C: Matrix
    Q: Matrix
    R: Matrix
    G: Matrix
    S: Matrix | None
    B: Matrix | None
    D: Matrix | None
    x0: Tensor | None
    P0: Tensor | None

    def __init__(
        self,
        *,
        A: ArrayLike,
        C: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        G: ArrayLike = None,
        S: ArrayLike = None,
        B: ArrayLike = None,
        D: ArrayLike = None,
        x0: ArrayLike = None,
        P0: ArrayLike = None,
    ) -> None:
        self._store(A=A, C=C, G=1.0 if G is None else G, Q=Q, R=R, S=S, B=B, D=D, x0=x0, P0=P0)


def start_covariance(model: LinearModel) -> Tensor:
    """P0 `(..., n, n)` with its default filled in. Noise that varies counts with its first step's value."""
    if model.P0 is not None:
        return model.P0
    A, G, Q = (over_time(matrix)[..., 0, :, :] for matrix in (model.A, model.G, model.Q))
    unknown = torch.diag_embed(A.new_full((model.states,), math.inf))
    if isinstance(model.A, PerStep):
        return unknown
    # Rounding moves an eigenvalue of exactly 1 to either side, so stable means by a margin.
    stable = (spectral_radius(A) < 1 - torch.finfo(A.dtype).eps ** (2 / 3))[..., None, None]
    if not stable.any():
        return unknown
    widest = max(A, Q, key=Tensor.element_size)
    A, G, Q, unknown = (follow(matrix, widest) for matrix in (A * stable, G, Q, unknown))
    return torch.where(stable.to(A.device), solve_lyapunov(A, G @ Q @ G.mT), unknown)


def split_unknown(P0: Tensor) -> tuple[Tensor, Tensor]:
    """The finite part of a start covariance, and which states `(..., n)` are unknown."""
    marks = P0.isinf()
    return P0.masked_fill(marks, 0), marks.diagonal(dim1=-2, dim2=-1)
