"""Which entries of the joint noise covariance W = [[Q, S], [S', R]] are estimated."""

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.linalg.timeline import map_tensors

StructureOption = str | Mapping[str, Any]

MAX_UNKNOWNS = 300


class Effects(NamedTuple):
    """What each basis matrix, and then the fixed entries, add to the covariances that the filter uses."""

    noise: Tensor  # (records, k + 1, T or 1, rows, rows), joint
    start: Tensor  # (records, k + 1, n, n), for a stationary start
    noises: int


@dataclass(frozen=True)
class Structure:
    """W = fixed + sum of theta[i] basis[i], for k unknowns theta. W is d x d, process noises first.

    A block that is `factored` is a 1 x 1 factor on the model's own matrix. With such a block, or with Q an
    intensity, W is not the filter's covariance, but is taken to it by the linear map in `effects`.
    """

    process: int  # rows of W that belong to Q
    rows: Tensor  # (k,) where each unknown sits in the upper triangle
    cols: Tensor
    fixed: Tensor  # (runs or 1, d, d), zero at the unknowns
    coupled: Tensor  # (d,) the rows whose definiteness depends on an unknown
    factored: Collection[str] = ()
    effects: Effects | None = None
    is_diagonal: bool = False  # all of W is, and so it is definite where the unknowns are positive

    @property
    def noises(self) -> int:
        """The process noises of the filter."""
        return self.process if self.effects is None else self.effects.noises

    @property
    def varies(self) -> bool:
        return self.effects is not None and self.effects.noise.shape[2] > 1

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
        def name(i: int, j: int, g: int = self.process) -> str:
            block, row, col = ("Q", i, j) if j < g else ("S", i, j - g) if i < g else ("R", i - g, j - g)
            return f"the scale of {block}" if block in self.factored else f"{block}[{row},{col}]"

        return [name(i, j) for i, j in zip(self.rows.tolist(), self.cols.tolist(), strict=True)]

    def take(self, runs: Tensor) -> "Structure":
        fixed, effects = map_tensors(lambda x: x if len(x) == 1 else x[runs], (self.fixed, self.effects))
        return replace(self, fixed=fixed, effects=effects)

    def parts(self) -> Tensor:
        """The filter's covariance under each basis matrix and then the fixed entries, as in `Effects`."""
        if self.effects is not None:
            return self.effects.noise
        basis = self.basis.expand(len(self.fixed), -1, -1, -1)
        return torch.cat([basis, self.fixed[:, None]], 1)[:, :, None]

    def for_filter(self, W: Tensor) -> Tensor:
        """The joint covariance at each step, (records, T or 1, rows, rows)."""
        return W[:, None] if self.effects is None else self.combine(W, self.effects.noise)

    def combine(self, W: Tensor, parts: Tensor) -> Tensor:
        """The sum of (records, k + 1, ...) parts, weighted by W's unknowns and then by 1."""
        weights = torch.nn.functional.pad(self.extract(W), (0, 1), value=1.0)
        return (weights[:, None] @ parts.flatten(2)).view(-1, *parts.shape[2:])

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

    def blocks(self, W: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Q, R and S."""
        return _blocks(W, self.process)

    def split(self, joint: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Q, R and S of the filter."""
        return _blocks(joint, self.noises)


def _blocks(W: Tensor, g: int) -> tuple[Tensor, Tensor, Tensor]:
    return W[..., :g, :g], W[..., g:, g:], W[..., :g, g:]


def parse_structure(
    option: StructureOption, prior: Tensor, noises: int, factored: Collection[str] = ()
) -> Structure:
    """Read the `structure` option. Fixed entries take their values from `prior`, (runs or 1, d, d)."""
    g, d = noises, prior.shape[-1]
    choices = read_choices(option)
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
    if len(fixed) > 1 and bool((fixed == fixed[:1]).all()):
        fixed = fixed[:1]

    linked = free | (fixed != 0).any(0).cpu().numpy()
    coupled = free.any(0)
    for _ in range(d):
        coupled = coupled | linked[coupled].any(0)
    rows_, cols_, coupled_ = (torch.as_tensor(array, device=prior.device) for array in (rows, cols, coupled))
    is_diagonal = not np.triu(linked, 1).any()
    return Structure(noises, rows_, cols_, fixed, coupled_, factored, is_diagonal=is_diagonal)


def read_choices(option: StructureOption) -> dict[str, Any]:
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
    named |= {} if name == "S" else {"scale": named["full"]}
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
            f'structure["{name}"] must be {", ".join(map(json.dumps, named))}, or a {shape[0]} x {shape[1]} '
            f"mask of booleans that is True at the entries to estimate, but got {choice!r}."
        )
    if name != "S" and (mask != mask.T).any():
        raise InputError(
            f'structure["{name}"] must be a symmetric mask, as {name} is symmetric, but got {mask.tolist()}. '
            "Mark both [i, j] and [j, i]."
        )
    return mask, ~mask
