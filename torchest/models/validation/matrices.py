"""A model's matrices: constant or per step, their shorthand forms, and their sizes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.linalg.layout import Shape
from torchest.models.validation.arrays import ArrayLike, as_tensor, follow, require_finite

COVARIANCES = ("Q", "R", "P0", "Pb0")


@dataclass(frozen=True, eq=False, init=False)
class PerStep:
    """A matrix that changes with time: `(..., T, rows, cols)`, or `(T,)` for one number a step.

    Entry k of A, B, G and Q takes the state from step k to step k + 1, so their last may be left out.
    """

    matrices: Tensor

    def __init__(self, matrices: ArrayLike) -> None:
        tensor = as_tensor("PerStep", matrices)
        if tensor.ndim in (0, 2) or tensor.numel() == 0:
            raise InputError(
                f"PerStep takes matrices (..., T, rows, cols) or numbers (T,), but got shape "
                f"{tuple(tensor.shape)}. For a diagonal per step use torch.diag_embed; "
                "a constant matrix needs no PerStep."
            )
        object.__setattr__(self, "matrices", tensor)


Matrix: TypeAlias = Tensor | PerStep


def over_time(matrix: Matrix) -> Tensor:
    """`(..., T, rows, cols)`, where T is 1 for a constant."""
    return matrix.matrices if isinstance(matrix, PerStep) else matrix.unsqueeze(-3)


def first_step(matrix: Matrix, like: Tensor) -> Tensor:
    return follow(over_time(matrix)[..., 0, :, :], like)


def batch_of(matrix: Matrix) -> Shape:
    return tuple(over_time(matrix).shape[:-3])


def transform(matrix: Matrix, function: Callable[[Tensor], Tensor]) -> Matrix:
    return PerStep(function(matrix.matrices)) if isinstance(matrix, PerStep) else function(matrix)


def hold_last(matrices: Tensor, steps: int) -> Tensor:
    """Lengthen `(..., T, rows, cols)` to `steps` by repeating the last. A constant stays as it is."""
    length = matrices.shape[-3]
    if length == 1 or length >= steps:
        return matrices
    return torch.cat([matrices, *[matrices[..., -1:, :, :]] * (steps - length)], -3)


def multiply(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Matrices `(..., T or 1, rows, cols)` times vectors `(..., T, cols)`, without copying shared ones."""
    if matrices.shape[-3] == 1:
        return vectors @ matrices.squeeze(-3).mT
    return torch.einsum("...tij,...tj->...ti", hold_last(matrices, vectors.shape[-2]), vectors)


def read_matrices(
    given: Mapping[str, ArrayLike], axes: Mapping[str, tuple[str, ...]]
) -> tuple[dict[str, Matrix], dict[str, int]]:
    """Full, finite copies of the given matrices, and the size of each named axis.

    `axes` names the rows and columns of each matrix, or the one axis of a vector. A number given for a
    matrix is that multiple of the identity, so it ties two sizes together. A size that nothing fixes is 1.
    """
    tensors = {
        name: value.matrices if isinstance(value, PerStep) else as_tensor(name, value)
        for name, value in given.items()
    }
    per_step = {name for name, value in given.items() if isinstance(value, PerStep)}
    numbers = {name for name, tensor in tensors.items() if tensor.ndim == (name in per_step)}
    sizes = _Sizes()
    for name, tensor in tensors.items():
        if name in per_step and name in ("x0", "P0", "b0", "Pb0", "E"):
            raise InputError(f"{name} cannot change with time, so it cannot be a PerStep.")
        if name not in ("P0", "R"):
            require_finite(name, tensor)
        if name not in numbers:
            sizes.fix(name, axes[name], tensor)
    sizes.tie({name: axes[name] for name in given if name in numbers})

    matrices: dict[str, Matrix] = {}
    for name, tensor in tensors.items():
        rows = sizes[axes[name][0]]
        if len(axes[name]) == 1:
            full = tensor.expand(rows).clone() if name in numbers else tensor.clone()
        elif name in numbers:
            full = torch.diag_embed(tensor.unsqueeze(-1).expand(*tensor.shape, rows))
        else:
            full = torch.diag_embed(tensor) if tensor.ndim == 1 else tensor.clone()
        matrices[name] = PerStep(full) if name in per_step else full
    return matrices, {axis: sizes[axis] for name in given for axis in axes[name]}


class _Sizes:
    """The size of each axis, and the argument that fixed it."""

    def __init__(self) -> None:
        self._found: dict[str, tuple[int, str]] = {}

    def __getitem__(self, axis: str) -> int:
        return self._found.get(axis, (1, ""))[0]

    def fix(self, name: str, axes: tuple[str, ...], tensor: Tensor) -> None:
        shape = tuple(tensor.shape)
        expected = f"(..., {', '.join(axes)})"
        if tensor.numel() == 0:
            raise InputError(f"{name} must be {expected}, but is empty, with shape {shape}. Leave it out.")
        is_diagonal = tensor.ndim < len(axes)
        if is_diagonal and name not in COVARIANCES and shape != (1,):
            raise InputError(
                f"{name} must be a matrix {expected}, but is 1-D, with shape {shape}. Write a row as "
                "[[a, b]], a column as [[a], [b]], and one number for each step as PerStep([a, b])."
            )
        for axis, size in zip(axes, shape * 2 if is_diagonal else shape[-len(axes) :], strict=True):
            known, source = self._found.setdefault(axis, (size, name))
            if known != size:
                reason = "it must be square" if source == name else f"{source} gives {axis} = {known}"
                flipped = len(axes) == 2 and axes[0] != axes[1] and known in shape[-2:]
                cure = " Is it transposed?" if flipped else ""
                raise InputError(f"{name} must be {expected}, but has shape {shape}, and {reason}.{cure}")

    def tie(self, identities: Mapping[str, tuple[str, ...]]) -> None:
        for _ in identities:
            for name, axes in identities.items():
                found = [self._found[axis] for axis in axes if axis in self._found]
                if len({size for size, _ in found}) > 1:
                    (rows, row_source), (cols, col_source) = found
                    raise InputError(
                        f"{name} is a multiple of the identity, which is square, but {row_source} gives "
                        f"{axes[0]} = {rows} and {col_source} gives {axes[1]} = {cols}. "
                        f"Give {name} as a {rows} x {cols} matrix."
                    )
                for axis in axes if found else ():
                    self._found.setdefault(axis, found[0])
