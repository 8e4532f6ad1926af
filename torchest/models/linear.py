"""The linear Gaussian state-space model."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchest.errors import warn
from torchest.linalg.pencil import clean_product, eye_like
from torchest.linalg.precise.stationary import is_stable, stability_margin, stationary_covariance
from torchest.linalg.steady import spectral_radius
from torchest.models.base import Model
from torchest.models.validation.arrays import ArrayLike, follow
from torchest.models.validation.matrices import Matrix, PerStep, first_step

# How near 1 a root that is being trained may come, since the next step could take it across.
_TRAINED_MARGIN = 1e-3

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


@dataclass(frozen=True, eq=False, init=False, repr=False)
class LinearModel(Model):
    """A linear system with Gaussian noise::

        x[k+1] = A x[k] + B u[k] + G w[k]        cov([w[k]; v[k]]) = [[Q, S], [S', R]]
        y[k]   = C x[k] + D u[k] + v[k]          x[0] ~ N(x0, P0), before y[0] is seen

    There are n states, m sensors, p noises and q inputs. Leading axes are batch axes; wrap a matrix in
    `PerStep` to vary it with time. A number is that multiple of the identity, and a 1-D covariance is a
    diagonal. A nested list may hold tensors as entries, which broadcast to a batch. Covariances are in
    squared units.

    Parameters
    ----------
    A : (..., n, n)
        The transition from one step to the next.
    C : (..., m, n)
        The sensors.
    Q : (..., p, p)
        The covariance of w.
    R : (..., m, m)
        The covariance of v.
    G : (..., n, p), optional
        By default the identity.
    S : (..., p, m), optional
        The covariance of w with v, by default zero.
    B : (..., n, q), optional
        The input's effect on the state, by default none.
    D : (..., m, q), optional
        Its effect on the sensors, by default none.
    x0 : (..., n), optional
        The start's mean.
    P0 : (..., n, n), optional
        Its covariance, with `inf` on the diagonal for an unknown state. By default the start is the
        stationary distribution if A is constant and stable, and otherwise unknown.

    Examples
    --------
    >>> import torchest as te
    >>> import torch
    >>> phi = torch.tensor([0.5, 0.7, 0.9])
    >>> model = te.LinearModel(A=[[1, 0.1], [0, phi]], C=[[1, 0]], Q=[0, 1], R=4)
    >>> model.batch_shape, model.states, model.sensors
    ((3,), 2, 1)

    References
    ----------
    J. Durbin and S. J. Koopman, "Time Series Analysis by State Space Methods", 2012.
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


class Prior(NamedTuple):
    """A start in float64: `mean + error + unknown d`. The error has covariance `cov`, and d is unknown.

    All are `(..., rows, cols)`, and the mean is a column. Where `stationary` is set, `cov` is that of the
    model's noise. `steady` is given if x0 was left out: it takes a constant input to its steady state.
    """

    mean: Tensor
    cov: Tensor
    unknown: Tensor | None = None
    stationary: Tensor | None = None
    steady: Tensor | None = None

    @staticmethod
    def of(x0: Tensor, P0: Tensor) -> "Prior":
        """From `(..., n)` and `(..., n, n)`, with `inf` for unknown states."""
        cov, unknown = split_unknown(P0)
        return Prior(x0.unsqueeze(-1), cov, unknown.diag_embed().to(cov.dtype) if unknown.any() else None)

    def through(self, matrix: Tensor) -> "Prior":
        cov = clean_product(clean_product(matrix, self.cov), matrix.mT)
        unknown = None if self.unknown is None else clean_product(matrix, self.unknown)
        steady = None if self.steady is None else matrix @ self.steady
        return Prior(matrix @ self.mean, (cov + cov.mT) / 2, unknown, None, steady)


def prior_of(model: LinearModel, like: Tensor) -> Prior:
    """The start, with its defaults filled in. Noise that varies counts with its first step's value."""
    if (evenly_sampled := getattr(model, "_starts_as", None)) is not None:
        return prior_of(evenly_sampled, like)._replace(stationary=None)
    x0 = like.new_zeros(model.states) if model.x0 is None else follow(model.x0, like)
    if model.P0 is not None:
        return Prior.of(x0, follow(model.P0, like))
    if isinstance(model.A, PerStep):
        return Prior.of(x0, torch.full_like(x0, math.inf).flatten()[: model.states].diag_embed())
    A, G, Q = (first_step(matrix, like) for matrix in (model.A, model.G, model.Q))
    B = None if model.B is None or model.x0 is not None else first_step(model.B, like)
    return default_prior(x0.unsqueeze(-1), A, G, Q, B, torch.finfo(model.A.dtype).eps)


def default_prior(mean: Tensor, A: Tensor, G: Tensor, Q: Tensor, B: Tensor | None, eps: float) -> Prior:
    """Stationary where A, which was given to the precision `eps`, is stable, and otherwise unknown."""
    radius, eye = spectral_radius(A), eye_like(A)
    stable = is_stable(A, radius, eps)[..., None, None]
    _warn_if_near_the_edge(radius, eps, torch.is_grad_enabled() and A.requires_grad)
    if not stable.any():
        return Prior(mean, torch.zeros_like(eye), eye)
    cov = stationary_covariance(A * stable, G * stable, Q)
    steady = None if B is None else torch.linalg.solve_ex(eye - A * stable, eye * stable).result @ B
    return Prior(mean, cov, None if stable.all() else eye * ~stable, stable, steady)


def _warn_if_near_the_edge(radius: Tensor, eps: float, trained: bool) -> None:
    """The default start changes its kind at a root of 1, and the likelihood jumps there."""
    within = (radius < 1 - max(eps, 1e-13)) & (
        radius > 1 - (_TRAINED_MARGIN if trained else stability_margin(eps))
    )
    if (within & (eps < 1e-10 or trained)).any():
        warn(
            f"A has a root within {float((1 - radius)[within].min()):.0e} of 1, where the default start "
            "turns from stationary to unknown and the likelihood jumps. Give P0, such as P0=inf for an "
            "unknown start."
        )


def split_unknown(P0: Tensor) -> tuple[Tensor, Tensor]:
    """The finite part of a start covariance, and which states `(..., n)` are unknown."""
    marks = P0.isinf()
    return P0.masked_fill(marks, 0), marks.diagonal(dim1=-2, dim2=-1)
