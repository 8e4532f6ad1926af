"""The descriptor model, whose left side E x[k+1] may be singular."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import torch
from torch import Tensor

from torchest.errors import InputError, warn
from torchest.linalg.pencil import (
    PencilStructure,
    Split,
    analyse,
    clean_product,
    eye_like,
    is_impulse_observable,
    split,
)
from torchest.linalg.small import precise
from torchest.linalg.timeline import map_tensors
from torchest.models.base import Model
from torchest.models.linear import LINEAR_AXES, Prior, default_prior, stationary_prior
from torchest.models.validation.arrays import ArrayLike, first_index, follow
from torchest.models.validation.matrices import Matrix, PerStep, first_step, over_time


@dataclass(frozen=True, eq=False, init=False, repr=False)
class DescriptorModel(Model):
    """A linear system in which some equations may be algebraic::

        E x[k+1] = A x[k] + B u[k] + G w[k]        cov(w[k]) = Q
        y[k]     = C x[k] + D u[k] + v[k]          cov(v[k]) = R

    w and v are independent. x[k] depends on w and u up to step k + index - 1. Past the end of a record, u and
    every `PerStep` keep their last value, and the noise goes on.

    Parameters
    ----------
    E, A : (..., n, n)
        Constant. det(zE - A) must not be zero for every z.
    C, Q, R, G, B, D
        With the shapes, shorthands and defaults of a `LinearModel`.
    x0 : (..., n), optional
        The equations fix the part of x that belongs to infinite eigenvalues, so only the start's projection
        on the finite eigenvalues' subspace, along the infinite ones', is used.
    P0 : (..., n, n), optional
        Without it that part starts from its stationary distribution if stable, and is otherwise unknown.

    Attributes
    ----------
    index : int
        0 if E is invertible. For a batch it is the highest, and the next two say what holds for all.
    is_causal : bool
        Whether the index is at most 1.
    is_y_observable : bool
        Whether `rank [[E, A], [0, E], [0, C]] = n + rank E` at every step.

    Examples
    --------
    >>> import torchest as te
    >>> te.DescriptorModel(E=[[0, 1], [0, 0]], A=1, C=[[1, 0]], Q=1, R=1).index
    2

    References
    ----------
    Dai, Singular Control Systems, 1989.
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
    P0: Tensor | str | None

    if TYPE_CHECKING:
        _structure: PencilStructure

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
        object.__setattr__(self, "_structure", analyse(*self._pencil, self._eps))
        _require_clear_structure(self._structure)

    @property
    def _pencil(self) -> tuple[Tensor, Tensor]:
        E = precise(self.E)
        return torch.broadcast_tensors(E, follow(self.A, E))

    @property
    def _eps(self) -> float:
        return max(torch.finfo(matrix.dtype).eps for matrix in (self.E, self.A))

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
    if structure.borderline.any():
        warn(
            f"E and A are very close to a system with more algebraic equations{which(structure.borderline)}, "
            "and were taken as they stand. If that system is meant, give E and A to full float64 precision.",
        )


def solve_pencil(model: DescriptorModel, like: Tensor) -> tuple[Split, Prior]:
    """The model's solution and the start of its finite part, on the device and in the dtype of `like`."""
    parts: Split = map_tensors(lambda matrix: follow(matrix, like), split(*model._pencil, model._structure))
    x0 = like.new_zeros(model.states) if model.x0 is None else follow(model.x0, like)
    in_use = (parts.basis != 0).any(-2, keepdim=True)
    if isinstance(model.P0, Tensor):
        prior = Prior.of(x0, follow(model.P0, like)).through(parts.coordinates)
        if model.P0.diagonal(dim1=-2, dim2=-1).isinf().all():
            # As the default has it, so that the two have one likelihood.
            prior = prior._replace(unknown=eye_like(parts.transition) * in_use)
        return parts, prior
    G, Q = clean_product(parts.load, first_step(model.G, like)), first_step(model.Q, like)
    B = None if model.B is None or model.x0 is not None else parts.load @ first_step(model.B, like)
    rule = default_prior if model.P0 is None else stationary_prior
    prior = rule(parts.coordinates @ x0.unsqueeze(-1), parts.transition, G, Q, B, model._eps)
    return parts, prior._replace(
        unknown=None if prior.unknown is None else prior.unknown * in_use, stationary=None
    )


def continued(u: Tensor, extra: int) -> Tensor:
    """`(..., T + extra, q)`, with the last input held."""
    return torch.cat([u, *[u[..., -1:, :]] * extra], -2)
