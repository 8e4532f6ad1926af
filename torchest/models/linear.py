"""The linear Gaussian state-space model."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchest._compatibility import State
from torchest.errors import InputError, warn
from torchest.linalg.modes import lasting_directions
from torchest.linalg.pencil import clean_product, eye_like
from torchest.linalg.precise.stationary import is_stable, stability_margin, stationary_covariance
from torchest.linalg.small import precise
from torchest.linalg.steady import spectral_radius
from torchest.models.base import Model
from torchest.models.parts import Part, following_noise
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
    P0 : (..., n, n) or "stationary", optional
        Its covariance, with `inf` on the diagonal for an unknown state. "stationary" is the stationary
        distribution along the modes of A that decay, and unknown along the rest. By default the start is
        stationary if A is constant and all its modes decay, and otherwise wholly unknown.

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
    P0: Tensor | str | None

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

    @property
    def _parts(self) -> tuple[Part, ...]:
        """Of a sum or one of its terms. They are stored as plain tuples, which pickle."""
        return tuple(Part(*part) for part in vars(self).get("_named", ()))

    def _with_parts(self, *parts: Part) -> Self:
        if parts:
            vars(self)["_named"] = tuple(map(tuple, parts))
        return self

    def __getstate__(self) -> State:
        return super().__getstate__() | ({"_named": vars(self)["_named"]} if self._parts else {})

    def replace(self, **changes: ArrayLike) -> Self:
        """A validated copy with some fields changed. The start of a noise term follows A, G and Q."""
        model = super().replace(**changes)
        if not self._parts or model.states != self.states:
            return model
        if "P0" not in changes and changes.keys() & {"A", "G", "Q"} and isinstance(self.P0, Tensor):
            model = model.replace(P0=_start_after_change(self, model))
        # With a Q of their own, a regression's coefficients may drift.
        drifts = "Q" in changes and all(part.start == "constant" for part in self._parts)
        return model._with_parts(*(part._replace(start="given") if drifts else part for part in self._parts))

    @property
    def _is_limited(self) -> bool:
        return super()._is_limited or any(part.steps for part in self._parts)

    def _require_steps(self, steps: int, source: str) -> None:
        rows = self._lengths().get("C", steps)
        if rows != steps and any(part.start == "constant" for part in self._parts):
            raise InputError(
                f"The regression's X has {rows} rows, but {source} {steps}. Build the model with one row for "
                "each step, gaps included. Only a forecast takes rows for the steps ahead."
            )
        super()._require_steps(steps, source)
        self._require_parts_reach(steps, source)

    def _require_reach(self, step: int) -> None:
        super()._require_reach(step)
        self._require_parts_reach(step + 1, "the filter would have")

    def _require_parts_reach(self, steps: int, source: str) -> None:
        for part in self._parts:
            if part.steps is not None and steps > part.steps:
                raise InputError(
                    f"{part.name} was built for up to {part.steps} steps, but {source} {steps}. Build it "
                    f"with steps={steps} or more."
                )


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

    def marked(self, otherwise: str) -> Tensor:
        """As a P0, with `inf` for unknown states. `otherwise` ends the error if there is no such P0."""
        if self.unknown is None:
            return self.cov
        if ((marks := self.unknown != 0).sum(-2) > 1).any():
            raise InputError(f"The start is unknown along a mixture of states, and {otherwise}")
        return self.cov.masked_fill(marks, math.inf)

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
    B = None if model.B is None or model.x0 is not None else first_step(model.B, like)
    if isinstance(model.P0, Tensor):
        prior = Prior.of(x0, follow(model.P0, like))
        if B is None or not model._parts:
            return prior
        _, stationary = following_noise(model, follow(model.P0, like))
        return prior._replace(steady=_steady(first_step(model.A, like), B, stationary))
    if isinstance(model.A, PerStep):
        if model.P0 is not None:
            raise InputError('P0="stationary" needs a constant A, but it is a PerStep. Give P0 as a matrix.')
        return Prior.of(x0, torch.full_like(x0, math.inf).flatten()[: model.states].diag_embed())
    A, G, Q = (first_step(matrix, like) for matrix in (model.A, model.G, model.Q))
    rule = default_prior if model.P0 is None else stationary_prior
    return rule(x0.unsqueeze(-1), A, G, Q, B, torch.finfo(model.A.dtype).eps)


def stationary_prior(mean: Tensor, A: Tensor, G: Tensor, Q: Tensor, B: Tensor | None, eps: float) -> Prior:
    """Unknown along the modes that do not decay. What is left without them is a stable system."""
    unknown = lasting_directions(A, eps)
    rest, mixed = eye_like(A) - unknown, bool(unknown.any())
    A, G = rest @ A, rest @ G
    whole = torch.ones_like(A[..., :1, :1], dtype=torch.bool)
    steady = None if B is None else _steady(A, rest @ B, whole)
    cov = stationary_covariance(A, G, Q)
    return Prior(mean, cov, unknown, None, steady) if mixed else Prior(mean, cov, None, whole, steady)


def _steady(A: Tensor, B: Tensor, stable: Tensor) -> Tensor:
    """Takes a constant input to the steady state of the states that the column `stable` marks."""
    eye = eye_like(A)
    return torch.linalg.solve_ex(eye - A * stable, eye * stable).result @ B


def _start_after_change(old: LinearModel, new: LinearModel) -> Tensor:
    """The old P0, but for the blocks that follow from the noise."""
    assert isinstance(old.P0, Tensor)
    P0 = precise(old.P0)
    follows, stationary = following_noise(old, P0)
    if not follows.any():
        return old.P0
    A, G, Q = (first_step(matrix, P0) for matrix in (new.A, new.G, new.Q))
    if (spectral_radius(A * stationary) >= 1).any():
        raise InputError("The new A leaves a stationary part of the sum without a start. Give P0 too.")
    cov = stationary_covariance(A * stationary, G * follows, Q)
    return follow(torch.where(follows | follows.mT, cov, P0), old.P0)


def default_prior(mean: Tensor, A: Tensor, G: Tensor, Q: Tensor, B: Tensor | None, eps: float) -> Prior:
    """Stationary where A, which was given to the precision `eps`, is stable, and otherwise unknown."""
    radius, eye = spectral_radius(A), eye_like(A)
    stable = is_stable(A, radius, eps)[..., None, None]
    _warn_if_near_the_edge(radius, eps, torch.is_grad_enabled() and A.requires_grad)
    if not stable.any():
        return Prior(mean, torch.zeros_like(eye), eye)
    cov = stationary_covariance(A * stable, G * stable, Q)
    steady = None if B is None else _steady(A, B, stable)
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
