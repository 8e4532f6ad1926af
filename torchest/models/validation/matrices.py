"""A model's matrices: constant or per step, their shorthand forms, and their sizes."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import torch
from torch import Tensor

from torchest.display.batched import Batched
from torchest.errors import InputError, warn
from torchest.linalg.layout import Shape
from torchest.linalg.memory import require_memory
from torchest.models.validation.arrays import ArrayLike, follow, require_finite
from torchest.models.validation.entries import Interpretation, interpretations

COVARIANCES = ("Q", "R", "P0", "Pb0")


@dataclass(frozen=True, eq=False, init=False, repr=False)
class PerStep(Batched):
    """A matrix that changes with time.

    Entry k of A, B, G and Q takes the state from step k to step k + 1, so their last may be left out.

    Parameters
    ----------
    matrices : array_like
        `(..., T, rows, cols)`; or `(T,)`, for a multiple of the identity at each step; or a nested list of
        the matrix's entries, some of them numbers and the others `(..., T)`.

    Attributes
    ----------
    matrices : Tensor

    Examples
    --------
    >>> import torchest as te
    >>> model = te.LinearModel(A=1, C=1, Q=1, R=te.PerStep([1.0, 4.0, 9.0]))
    >>> tuple(model.R.matrices.shape)
    (3, 1, 1)
    """

    _RANKS: ClassVar = {"matrices": 3}

    matrices: Tensor

    def __init__(self, matrices: ArrayLike) -> None:
        tensor, batch = interpretations("PerStep", matrices, per_step=True)[0]
        if tensor.ndim - batch in (0, 2) or tensor.numel() == 0:
            raise InputError(
                f"PerStep takes matrices (..., T, rows, cols) or numbers (T,), but got shape "
                f"{tuple(tensor.shape)}. For a diagonal per step use torch.diag_embed; "
                "a constant matrix needs no PerStep."
            )
        object.__setattr__(self, "matrices", tensor)
        if batch:
            vars(self)["_batch_axes"] = batch


Matrix: TypeAlias = Tensor | PerStep


def over_time(matrix: Matrix) -> Tensor:
    """`(..., T, rows, cols)`, where T is 1 for a constant."""
    return matrix.matrices if isinstance(matrix, PerStep) else matrix.unsqueeze(-3)


def first_step(matrix: Matrix, like: Tensor) -> Tensor:
    return follow(over_time(matrix)[..., 0, :, :], like)


def batch_of(matrix: Matrix) -> Shape:
    return tuple(matrix.matrices.shape[:-3] if isinstance(matrix, PerStep) else matrix.shape[:-2])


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
    per_step = {name for name, value in given.items() if isinstance(value, PerStep)}
    if constant := per_step & {"x0", "P0", "b0", "Pb0", "E"}:
        raise InputError(f"{min(constant)} cannot change with time, so it cannot be a PerStep.")
    candidates = {
        name: [Interpretation(value.matrices, vars(value).get("_batch_axes", 0))]
        if name in per_step
        else interpretations(name, value)
        for name, value in given.items()
    }
    chosen, sizes = _consistent(candidates, axes, per_step)

    # A number or a diagonal may stand for a matrix that is far too large.
    needed = 8 * sum(math.prod(sizes[axis] for axis in axes[name]) for name in given)
    device = next(iter(chosen.values())).tensor.device
    require_memory(
        needed, device, "A model of this size", "Check the shapes, or use fewer states and sensors"
    )
    matrices: dict[str, Matrix] = {}
    for name, reading in chosen.items():
        tensor, rows = reading.tensor, sizes[axes[name][0]]
        if name not in ("P0", "R"):
            require_finite(name, tensor)
        if len(reading.shape) == (name in per_step):
            full = tensor.unsqueeze(-1).expand(*tensor.shape, rows)
            full = full.clone() if len(axes[name]) == 1 else full.diag_embed()
        else:
            full = tensor.diag_embed() if len(reading.shape) < len(axes[name]) else tensor.clone()
        matrices[name] = PerStep(full) if name in per_step else full
    return matrices, {axis: sizes[axis] for name in given for axis in axes[name]}


def _consistent(
    candidates: Mapping[str, list[Interpretation]], axes: Mapping[str, tuple[str, ...]], per_step: set[str]
) -> tuple[dict[str, Interpretation], "_Sizes"]:
    """The first readings whose sizes agree. If none do, the first one's error is raised."""
    found, errors = [], []
    for choice in itertools.product(*candidates.values()):
        chosen, sizes = dict(zip(candidates, choice, strict=True)), _Sizes()
        numbers = {name: axes[name] for name, x in chosen.items() if len(x.shape) == (name in per_step)}
        try:
            for name, reading in chosen.items():
                if name not in numbers:
                    sizes.fix(name, axes[name], reading.shape)
            sizes.tie(numbers)
            found.append((chosen, sizes))
        except InputError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    for name, reading in found[0][0].items():
        rivals = (other[name] for other, _ in found if other[name] is not reading)
        if any(len(rival.shape) == 2 and rival.tensor.numel() > 1 for rival in rivals):
            warn(
                f"{name} is a list of lists of tensors, which were taken as the rows of several matrices. If "
                f"each is one entry for a whole batch, build {name} with torch.stack, as (..., rows, cols)."
            )
    return found[0]


class _Sizes:
    """The size of each axis, and the argument that fixed it."""

    def __init__(self) -> None:
        self._found: dict[str, tuple[int, str]] = {}

    def __getitem__(self, axis: str) -> int:
        return self._found.get(axis, (1, ""))[0]

    def fix(self, name: str, axes: tuple[str, ...], shape: Shape) -> None:
        expected = f"(..., {', '.join(axes)})"
        if 0 in shape:
            raise InputError(f"{name} must be {expected}, but is empty, with shape {shape}. Leave it out.")
        is_diagonal = len(shape) < len(axes)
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
