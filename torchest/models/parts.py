"""The parts of a model that is a sum: their names, and the start that each of them keeps."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

import torch
from torch import Tensor

from torchest.models.validation.matrices import first_step, multiply

if TYPE_CHECKING:
    from torchest.models.linear import LinearModel


class Part(NamedTuple):
    """`states` has its states' names, and `steps` the length of the longest record that it can serve.

    Its block of P0 is as "given", or unknown for states that are "constant", or "stationary", or what one
    step's noise makes of states at "rest".
    """

    name: str
    states: tuple[str, ...]
    start: Literal["given", "constant", "stationary", "rest"] = "given"
    steps: int | None = None


def spans(parts: Sequence[Part]) -> Iterator[tuple[Part, slice]]:
    first = 0
    for part in parts:
        yield part, slice(first, first := first + len(part.states))


def split_sensors(C: Tensor, parts: Mapping[str, Sequence[str]]) -> Tensor:
    """`(..., parts * m, n)`: for each part, C with the other parts' columns set to zero."""
    owner = torch.tensor([i for i, states in enumerate(parts.values()) for _ in states], device=C.device)
    return torch.cat([C * (owner == i) for i in range(len(parts))], -2)


def projected(C: Tensor, mean: Tensor, cov: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and covariance of C x, for C `(..., T or 1, rows, n)`. It is unknown where any term is."""
    unknown = ((C != 0) & cov.diagonal(dim1=-2, dim2=-1).isinf().unsqueeze(-2)).any(-1)
    known = C * ~unknown.unsqueeze(-1)
    cov = known @ cov.nan_to_num(math.nan, 0.0) @ known.mT
    return multiply(C, mean), cov.masked_fill(unknown.diag_embed(), math.inf)


def following_noise(model: "LinearModel", P0: Tensor) -> tuple[Tensor, Tensor]:
    """Columns `(..., n, 1)` that mark the states whose start follows from the noise, and the stationary ones.

    P0 is the model's start in float64. A part does not count once its block of that has been replaced.
    """
    known = P0.diagonal(dim1=-2, dim2=-1).isfinite()[..., None]
    if not isinstance(model.P0, Tensor):
        return known, known
    A, G, Q = (first_step(matrix, P0).detach() for matrix in (model.A, model.G, model.Q))
    follows, stationary = torch.zeros_like(known), torch.zeros_like(known)
    P0, eps = P0.detach().nan_to_num(posinf=0.0), torch.finfo(model.P0.dtype).eps
    for part, own in spans(model._parts):
        if part.start in ("given", "constant"):
            continue
        rows, P = known[..., own, :], P0[..., own, own]
        F, H = A[..., own, own] * rows * (part.start == "stationary"), G[..., own, :] * rows
        size = F.abs() @ P.abs() @ F.abs().mT + H.abs() @ Q.abs() @ H.abs().mT
        if ((F @ P @ F.mT + H @ Q @ H.mT - P).abs() <= max(32 * eps, 1e-9) * size).all():
            follows[..., own, :], stationary[..., own, :] = rows, rows & (part.start == "stationary")
    return follows, stationary
