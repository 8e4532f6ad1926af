"""The descriptor model, whose left side E x[k+1] may be singular."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchest.errors import EstimationWarning, InputError
from torchest.linalg.pencil import (
    PencilStructure,
    Split,
    analyse,
    clean_product,
    is_impulse_observable,
    split,
)
from torchest.linalg.small import precise
from torchest.linalg.steady import solve_lyapunov, spectral_radius
from torchest.linalg.timeline import map_tensors
from torchest.models.base import Model
from torchest.models.linear import LINEAR_AXES, split_unknown
from torchest.models.validation.arrays import ArrayLike, first_index, follow
from torchest.models.validation.matrices import Matrix, PerStep, over_time


@dataclass(frozen=True, eq=False, init=False)
class DescriptorModel(Model):
    """A linear system in which some equations may be algebraic::

        E x[k+1] = A x[k] + B u[k] + G w[k]        cov(w[k]) = Q
        y[k]     = C x[k] + D u[k] + v[k]          cov(v[k]) = R

    E is `(..., n, n)`, and the rest have the shapes, shorthands and defaults of a `LinearModel`. E and A are
    constant, and det(zE - A) must not be zero for every z. w and v are independent.

    The equations fix the part of x that belongs to infinite eigenvalues, so only the projection of x0 and
    P0 on the finite eigenvalues' subspace, along the infinite ones', is used. Without P0 that part starts
    from its stationary distribution if it is stable, and is otherwise unknown.

    x[k] depends on w and u up to step k + index - 1. Past the end of a record, u and every `PerStep` keep
    their last value, and the noise goes on.
    """

    _AXES: ClassVar = {"E": LINEAR_AXES["A"]} | {
        name: axes for name, axes in LINEAR_AXES.items() if name != "S"
    }

    E: Tensor
    A: Tensor
    C: Matrix
    Q: Matrix
    R: Matrix
    G: Matrix
    B: Matrix | None
    D: Matrix | None
    x0: Tensor | None
    P0: Tensor | None

    def __init__(
        self,
        *,
        E: ArrayLike,
        A: ArrayLike,
        C: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        G: ArrayLike = None,
        B: ArrayLike = None,
        D: ArrayLike = None,
        x0: ArrayLike = None,
        P0: ArrayLike = None,
    ) -> None:
        if isinstance(A, PerStep):
            raise InputError(
                "A cannot be a PerStep in a DescriptorModel, whose structure must be constant. If E is "
                "invertible, multiply A, B and G by its inverse and use a LinearModel."
            )
        self._store(E=E, A=A, C=C, G=1.0 if G is None else G, Q=Q, R=R, B=B, D=D, x0=x0, P0=P0)
        _require_clear_structure(self._structure)

    @property
    def _pencil(self) -> tuple[Tensor, Tensor]:
        E = precise(self.E)
        return torch.broadcast_tensors(E, follow(self.A, E))

    @property
    def _eps(self) -> float:
        return max(torch.finfo(matrix.dtype).eps for matrix in (self.E, self.A))

    @cached_property
    def _structure(self) -> PencilStructure:
        return analyse(*self._pencil, self._eps)

    @property
    def index(self) -> int:
        """0 if E is invertible, 1 if the algebraic equations fix the rest of x, and more if x depends on the
        future. For a batch, the highest."""
        return int(self._structure.nilpotency.max())

    @property
    def is_causal(self) -> bool:
        """Is x[k] free of later noises and inputs? For a batch, in every model."""
        return self.index <= 1

    @property
    def is_y_observable(self) -> bool:
        """Is rank [[E, A], [0, E], [0, C]] = n + rank E? For a batch, in every model and at every step."""
        E, A = self._pencil
        return bool(is_impulse_observable(E, A, follow(over_time(self.C), E), self._structure).all())


def _require_clear_structure(structure: PencilStructure) -> None:
    def which(marked: Tensor) -> str:
        return f" in model {list(first_index(marked))} of the batch" if marked.ndim else ""

    if not structure.regular.all():
        raise InputError(
            f"The pencil of E and A is not regular{which(~structure.regular)}: det(zE - A) is zero for every "
            "z, so the equations do not determine x. Look for an equation that repeats others, or a state "
            "that no equation fixes."
        )
    if structure.doubtful.any():
        warnings.warn(
            f"E and A are very close to a system with more algebraic equations{which(structure.doubtful)}, "
            "and were taken as they stand. If that system is meant, give E and A to full float64 precision.",
            EstimationWarning,
            stacklevel=3,
        )


class Prior(NamedTuple):
    """A start: `mean + error + unknown d`, where the error has covariance `cov` and nothing is known of d.

    All are `(..., rows, cols)`, and the mean is a column.
    """

    mean: Tensor
    cov: Tensor
    unknown: Tensor

    def through(self, matrix: Tensor) -> "Prior":
        cov = clean_product(clean_product(matrix, self.cov), matrix.mT)
        return Prior(matrix @ self.mean, (cov + cov.mT) / 2, clean_product(matrix, self.unknown))


def solve(model: DescriptorModel, like: Tensor) -> tuple[Split, Prior]:
    """The model's solution and the start of its finite part, on the device and in the dtype of `like`."""
    parts: Split = map_tensors(lambda matrix: follow(matrix, like), split(*model._pencil, model._structure))
    x0 = like.new_zeros(model.states) if model.x0 is None else follow(model.x0, like)
    if model.P0 is not None:
        cov, unknown = split_unknown(follow(model.P0, like))
        start = Prior(x0.unsqueeze(-1), cov, torch.diag_embed(unknown).to(like.dtype))
        return parts, start.through(parts.coordinates)
    G, Q = (follow(over_time(matrix)[..., 0, :, :], like) for matrix in (model.G, model.Q))
    G = clean_product(parts.load, G)
    # Rounding moves an eigenvalue of exactly 1 to either side, so stable means by a margin.
    stable = (spectral_radius(parts.transition) < 1 - model._eps ** (2 / 3))[..., None, None]
    cov = solve_lyapunov(parts.transition * stable, G @ Q @ G.mT * stable)
    unknown = torch.diag_embed((parts.basis != 0).any(-2)) & ~stable
    return parts, Prior(parts.coordinates @ x0.unsqueeze(-1), cov, unknown.to(like.dtype))


def continued(u: Tensor, extra: int) -> Tensor:
    """`(..., T + extra, q)`, with the last input held."""
    return torch.cat([u, *[u[..., -1:, :]] * extra], -2)
