"""Which entries of the joint noise covariance W = [[Q, S], [S', R]] are estimated."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchest.errors import InputError

StructureOption = str | Mapping[str, Any]

MAX_UNKNOWNS = 300


@dataclass(frozen=True)
class Structure:
    """W = fixed + sum of theta[i] basis[i], for k unknowns theta. W is d x d, process noises first."""

    noises: int
    rows: Tensor  # (k,) where each unknown sits in the upper triangle
    cols: Tensor
    fixed: Tensor  # (runs or 1, d, d), zero at the unknowns
    coupled: Tensor  # (d,) the rows whose definiteness depends on an unknown

    @property
    def unknowns(self) -> int:
        return len(self.rows)

    @property
    def is_variance(self) -> Tensor:
        return self.rows == self.cols

    @property
    def basis(self) -> Tensor:
        """(k, d, d)."""
        return self.spread(torch.eye(self.unknowns, dtype=self.fixed.dtype, device=self.fixed.device))

    @property
    def names(self) -> list[str]:
        g = self.noises
        return [
            f"Q[{i},{j}]" if j < g else f"S[{i},{j - g}]" if i < g else f"R[{i - g},{j - g}]"
            for i, j in zip(self.rows.tolist(), self.cols.tolist(), strict=True)
        ]

    def take(self, runs: Tensor) -> "Structure":
        return self if len(self.fixed) == 1 else replace(self, fixed=self.fixed[runs])

    def spread(self, values: Tensor) -> Tensor:
        """Put (..., k) values at the unknowns' places in a symmetric (..., d, d) matrix of zeros."""
        matrix = values.new_zeros(values.shape[:-1] + self.fixed.shape[-2:])
        matrix[..., self.rows, self.cols] = values
        matrix[..., self.cols, self.rows] = values
        return matrix

    def assemble(self, theta: Tensor) -> Tensor:
        return self.fixed + self.spread(theta)

    def extract(self, W: Tensor) -> Tensor:
        return W[..., self.rows, self.cols]

    def inner(self, matrix: Tensor) -> Tensor:
        """trace(basis[i] @ matrix) for each unknown: (..., k)."""
        both = self.extract(matrix) + self.extract(matrix.mT)
        return torch.where(self.is_variance, both / 2, both)

    def cone(self, W: Tensor) -> Tensor:
        """W with the identity in place of the wholly fixed blocks, which are allowed to be singular."""
        identity = torch.eye(W.shape[-1], dtype=W.dtype, device=W.device)
        return torch.where(self.coupled[:, None] & self.coupled, W, identity)

    def is_definite(self, W: Tensor) -> Tensor:
        """Whether the estimated blocks of W are positive definite. Cholesky's verdict is free of units."""
        return (torch.linalg.cholesky_ex(self.cone(W)).info == 0) & W.isfinite().all(-1).all(-1)

    def split(self, W: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Q, R and S."""
        g = self.noises
        return W[..., :g, :g], W[..., g:, g:], W[..., :g, g:]


def parse_structure(option: StructureOption, prior: Tensor, noises: int) -> Structure:
    """Read the `structure` option. Fixed entries take their values from `prior`, (runs or 1, d, d)."""
    g, d = noises, prior.shape[-1]
    choices = _choices(option)
    free = np.zeros((d, d), dtype=bool)
    kept = np.zeros((d, d), dtype=bool)
    for name, block in (("Q", np.s_[:g, :g]), ("R", np.s_[g:, g:]), ("S", np.s_[:g, g:])):
        free[block], kept[block] = _masks(name, choices[name], free[block].shape)
    free, kept = free | free.T, kept | kept.T

    rows, cols = np.nonzero(np.triu(free))
    if not 0 < len(rows) <= MAX_UNKNOWNS:
        raise InputError(
            f"structure must leave between 1 and {MAX_UNKNOWNS} entries to estimate, but leaves {len(rows)}. "
            'Set Q or R to "diagonal", or give a mask that is True at the entries to estimate.'
        )
    fixed = prior * torch.as_tensor(kept, device=prior.device)
    if bool((fixed == fixed[:1]).all()):
        fixed = fixed[:1]

    linked = free | (fixed != 0).any(0).cpu().numpy()
    coupled = free.any(0)
    for _ in range(d):
        coupled = coupled | linked[coupled].any(0)
    rows_, cols_, coupled_ = (torch.as_tensor(array, device=prior.device) for array in (rows, cols, coupled))
    return Structure(noises, rows_, cols_, fixed, coupled_)


def _choices(option: StructureOption) -> dict[str, Any]:
    if isinstance(option, str) and option in ("diagonal", "full"):
        return {"Q": option, "R": option, "S": "fixed"}
    if isinstance(option, Mapping) and set(option) <= {"Q", "R", "S"}:
        return {"Q": "diagonal", "R": "diagonal", "S": "fixed", **option}
    raise InputError(
        'structure must be "diagonal", "full", or a mapping with keys among Q, R and S, such as '
        f'{{"Q": "full", "R": "fixed"}}, but got {option!r}.'
    )


def _masks(name: str, choice: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """A block's entries that are estimated, and those that keep the model's value. The rest are zero."""
    nothing, everything = np.zeros(shape, dtype=bool), np.ones(shape, dtype=bool)
    diagonal = np.eye(shape[0], shape[1], dtype=bool)
    named = {"diagonal": (diagonal, nothing), "full": (everything, nothing), "fixed": (nothing, everything)}
    if isinstance(choice, str) and choice in named:
        return named[choice]

    try:
        mask = np.asarray(choice.cpu() if isinstance(choice, Tensor) else choice)
    except (ValueError, RuntimeError):
        mask = np.asarray(None)
    if name != "S" and mask.shape == shape[:1]:
        mask = np.diag(mask)
    if mask.dtype != bool or mask.shape != shape:
        raise InputError(
            f'structure["{name}"] must be "diagonal", "full", "fixed", or a {shape[0]} x {shape[1]} mask of '
            f"booleans that is True at the entries to estimate, but got {choice!r}."
        )
    if name != "S" and (mask != mask.T).any():
        raise InputError(
            f'structure["{name}"] must be a symmetric mask, as {name} is symmetric, but got {mask.tolist()}. '
            "Mark both [i, j] and [j, i]."
        )
    return mask, ~mask
