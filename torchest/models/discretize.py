"""Discretises a continuous-time model, by Van Loan's matrix exponential."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchest.display.batched import Batched
from torchest.engine import matrix
from torchest.engine.protocol import Filter, Outputs
from torchest.engine.run import run
from torchest.errors import InputError
from torchest.linalg.layout import Layout
from torchest.linalg.small import precise
from torchest.linalg.steady import spectral_radius
from torchest.linalg.timeline import map_tensors, tensors
from torchest.models.linear import LINEAR_AXES
from torchest.models.validation.arrays import (
    ArrayLike,
    as_tensor,
    common_batch,
    entry,
    first_index,
    follow,
    require_finite,
)
from torchest.models.validation.covariances import valid_covariance
from torchest.models.validation.matrices import Matrix, PerStep, batch_of, over_time, read_matrices, transform
from torchest.models.validation.trials import batch_axes, marking

# The series is summed over a step with rate * dt at most 1/2, where this many terms reach float64 rounding.
_TERMS = 18


@dataclass(frozen=True, eq=False, repr=False)
class Discretized(Batched):
    """What `discretize` returns, for a `LinearModel` with G left out.

    Attributes
    ----------
    A, Q : Tensor or PerStep
        `(..., n, n)`. Q is the covariance that the noise adds to the state over one step.
    B : Tensor, PerStep or None
        `(..., n, q)`.

    Examples
    --------
    >>> import torchest as te
    >>> step = te.discretize(A=0, Q=2, dt=0.5)
    >>> te.LinearModel(A=step.A, Q=step.Q, C=1, R=1).Q.item()
    1.0
    """

    _RANKS: ClassVar = {"A": 2, "Q": 2, "B": 2}

    A: Matrix
    Q: Matrix
    B: Matrix | None


def discretize(
    A: ArrayLike, Q: ArrayLike, dt: ArrayLike, *, B: ArrayLike = None, G: ArrayLike = None
) -> Discretized:
    """The exact discrete form of `dx/dt = A x + B u + G w`, where w is white with intensity Q.

    Parameters
    ----------
    A : array_like
        `(..., n, n)`, in 1/time.
    Q : array_like
        `(..., p, p)`, in squared units of w times time.
    dt : float or array_like
        One interval, or `(..., T)` intervals, where `dt[k]` runs from step k to step k + 1, as `diff(times)`
        gives them. The results are then `PerStep`.
    B : array_like, optional
        `(..., n, q)`. u is held over each step.
    G : array_like, optional
        `(..., n, p)`; by default the identity.

    Returns
    -------
    Discretized

    Examples
    --------
    >>> import torchest as te
    >>> step = te.discretize(A=[[0, 1], [0, 0]], G=[[0], [1]], Q=3, dt=2)
    >>> step.A.tolist(), step.Q.round(decimals=9).tolist()
    ([[1.0, 2.0], [0.0, 1.0]], [[8.0, 6.0], [6.0, 6.0]])

    References
    ----------
    C. F. Van Loan, "Computing integrals involving the matrix exponential", 1978.
    """
    given = {"A": A, "G": 1.0 if G is None else G, "Q": Q} | ({} if B is None else {"B": B})
    if varying := [name for name, value in given.items() if isinstance(value, PerStep)]:
        raise InputError(f"discretize takes constant matrices, but {varying[0]} is a PerStep.")
    fields, _ = read_matrices(given, LINEAR_AXES)
    fields["Q"] = valid_covariance("Q", fields["Q"])
    intervals = read_intervals(dt)
    common_batch({name: batch_of(x) for name, x in fields.items()} | {"dt": tuple(intervals.shape[:-1])})
    like = fields["A"]
    assert isinstance(like, Tensor)
    results = sample(precise(like), fields["G"], fields["Q"], fields.get("B"), intervals, _is_number(dt))
    return Discretized(*(M if M is None else transform(M, partial(follow, like=like)) for M in results))  # type: ignore[arg-type]


def _is_number(dt: ArrayLike) -> bool:
    return as_tensor("dt", dt).ndim == batch_axes("dt", dt)


def read_intervals(dt: ArrayLike) -> Tensor:
    """One number, or `(..., T)`. A batch of numbers has T = 1."""
    intervals = as_tensor("dt", dt)
    intervals = intervals[..., None] if intervals.ndim and _is_number(dt) else intervals
    require_finite("dt", intervals)
    if intervals.numel() == 0:
        raise InputError("dt is empty. Give one interval, or one for each step.")
    if (backwards := intervals < 0).any():
        index = first_index(backwards)
        message = f"{entry('dt', index)} is {intervals[index].item():.6g}, but time cannot run back."
        raise marking(InputError(f"{message} Sort by time."), backwards)
    return intervals


def sample(
    like: Tensor, G: Matrix, Q: Matrix, B: Matrix | None, intervals: Tensor, constant: bool = False
) -> tuple[Matrix, Matrix, Matrix | None]:
    """The discrete A, Q and B. `like` is the continuous A, which the others follow."""
    given = {"A": like, "G": G, "Q": Q, "B": B}
    at = {name: follow(over_time(value), like) for name, value in given.items() if value is not None}
    lengths = follow(torch.atleast_1d(intervals), like)
    # A log with a few distinct intervals needs only that many exponentials.
    repeats = lengths.ndim == 1 and not lengths.requires_grad
    distinct, position = lengths.unique(return_inverse=True) if repeats else (lengths, slice(None))
    results = _exponentials(rates_of(at["A"], at["G"], at["Q"], at.get("B")), distinct[..., None, None])
    for result in results:
        if not (finite := result.isfinite()).all():
            message = "exp(A dt) overflows: the system is unstable and dt too long. Check the unit of dt."
            raise marking(InputError(message), ~finite)
    F, noise, *gain = (x[..., position, :, :] for x in results)
    wrap = (lambda matrices: matrices.squeeze(-3)) if constant or not intervals.ndim else PerStep
    return wrap(F), wrap(noise), wrap(gain[0]) if gain else None


class Rates(NamedTuple):
    """A continuous model's matrices.

    `rate` is the norm that A has in the best choice of units for its states.
    """

    A: Any
    GQG: Any
    B: Any
    rate: Any


def rates_of(A: Tensor, G: Tensor, Q: Tensor, B: Tensor | None) -> Rates:
    return Rates(A, G @ Q @ G.mT, B, spectral_radius(A.abs())[..., None, None])


def exponential(rates: Rates, dt: matrix.Matrix, doublings: int) -> tuple[Any, ...]:
    """The discrete A, Q and B, from Van Loan's blocks: summed as series over a short step, and doubled up to
    dt.

    The block matrix itself holds exp(-A dt), which overflows for a fast mode and a long step. There must be
    enough `doublings` for `2 rate dt <= 2^doublings`.
    """
    A, noise, B, rate = rates
    halvings = matrix.maximum((2 * rate * dt).apply("log2").apply("ceil"), 0).detach()
    h = dt / dt.like(2).apply("pow", halvings)
    Ah, eye = A * h, matrix.identity(A.rows, A)
    Q, integral = noise, eye
    # A chain of n integrators fills its corner of Q only at term 2n - 1.
    for term in range(_TERMS + 2 * A.rows, 1, -1):
        spread = Ah @ Q
        Q = noise + (spread + spread.T) * (1 / term)
        integral = eye + Ah @ integral * (1 / term)
    # F - I keeps the digits of a slow mode while a fast one forces many doublings.
    change, Q, integral = Ah @ integral, Q * h, integral * h
    for doubling in range(doublings):
        F, active = eye + change, halvings > doubling
        Q = matrix.where(active, matrix.sandwich(F, Q) + Q, Q)
        integral = matrix.where(active, F @ integral + integral, integral)
        change = matrix.where(active, change @ change + 2 * change, change)
    return eye + change, matrix.symmetric(Q), None if B is None else integral @ B


@dataclass(frozen=True)
class _Exponential(Filter):
    doublings: int

    def outputs(self, updated: Any, at: tuple[Rates, matrix.Matrix]) -> Outputs:
        return dict(zip("AQB", exponential(*at, self.doublings), strict=True))


def _exponentials(rates: Rates, dt: Tensor) -> list[Tensor]:
    """For matrices `(..., T or 1, rows, cols)`. Each interval of each model is a group."""
    layout = Layout.of([x.shape[:-2] for x in tensors((rates, dt))], [])
    at = map_tensors(lambda x: layout.pack_matrices(x.unsqueeze(-3)), (rates, dt))
    needed = float((2 * rates.rate * dt.detach()).max().clamp(1, torch.finfo(dt.dtype).max).log2())
    wanted = "AQ" if rates.B is None else "AQB"
    found = run(_Exponential(4 * math.ceil(needed / 4)), at, 1, wanted)
    return [layout.unpack_covariances(found[name], 1).squeeze(-3) for name in wanted]
