"""The operands that a step is written on. A vector is a column, and an operation broadcasts as torch's do."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchest.engine.graph import SCALAR, SERIES, Graph, Shape


class Matrix:
    """A matrix of one step of one series. The engine supplies the axes of time and of the batch."""

    __slots__ = ("graph", "node")

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph, self.node = graph, node

    @property
    def shape(self) -> Shape:
        return self.graph.nodes[self.node].shape

    @property
    def rows(self) -> int:
        return self.shape[0]

    def like(self, value: "Matrix | float | np.ndarray") -> "Matrix":
        """A number or an array of constants, for use with this matrix."""
        if isinstance(value, Matrix):
            return value
        if not isinstance(value, np.ndarray):
            return Matrix(self.graph, self.graph.number(value))
        return self._new("constant", (), value.astype(float).tobytes(), (len(value), value.shape[1]))

    def _new(self, operation: str, operands: Sequence["Matrix"], option: Any, shape: Shape) -> "Matrix":
        return Matrix(self.graph, self.graph.add(operation, tuple(x.node for x in operands), option, shape))

    def apply(self, operation: str, *others: "Operand") -> "Matrix":
        """An operation entry by entry, by its name in `operations.ELEMENTWISE`, such as "sin"."""
        operands = [self, *map(self.like, others)]
        sizes = [set(axis) - {1} or {1} for axis in zip(*(x.shape for x in operands), strict=True)]
        if any(len(axis) > 1 for axis in sizes):
            raise ValueError(f"{operation} cannot combine the shapes {[x.shape for x in operands]}.")
        if (shape := (sizes[0].pop(), sizes[1].pop())) != SCALAR:
            return self._new(operation, operands, None, shape)
        return Matrix(self.graph, self.graph.scalar(operation, *(x.node for x in operands)))

    def __matmul__(self, other: "Matrix") -> "Matrix":
        if self.shape[1] != other.rows:
            raise ValueError(f"A matrix of shape {self.shape} cannot multiply one of shape {other.shape}.")
        if other.rows == 1:
            return self * other
        return self._new("product", (self, other), None, (self.rows, other.shape[1]))

    @property
    def T(self) -> "Matrix":
        operation, arguments, _, shape = self.graph.nodes[self.node]
        if operation == "transpose":
            return Matrix(self.graph, arguments[0])
        return self if shape == SCALAR else self._new("transpose", (self,), None, (shape[1], shape[0]))

    def __getitem__(self, index: int | slice | tuple[int | slice, int | slice]) -> "Matrix":
        """A block of adjacent rows and columns. A single row or column stays a matrix."""
        spans = []
        for part, size in zip((*index,) if isinstance(index, tuple) else (index, slice(None)), self.shape):  # noqa: B905
            chosen = range(size)[part]
            spans.append((chosen, chosen + 1) if isinstance(chosen, int) else (chosen.start, chosen.stop))
        spans[1] = (0, SERIES) if self.shape[1] == SERIES else spans[1]
        shape = (spans[0][1] - spans[0][0], spans[1][1] - spans[1][0])
        return self if shape == self.shape else self._new("block", (self,), (spans[0][0], spans[1][0]), shape)

    def diagonal(self) -> "Matrix":
        """As a column."""
        return self if self.shape == SCALAR else self._new("diagonal", (self,), None, (self.rows, 1))

    def expand(self, rows: int, cols: int) -> "Matrix":
        return self if self.shape == (rows, cols) else self._new("expand", (self,), None, (rows, cols))

    def _reduced(self, operation: str, axis: int | None) -> "Matrix":
        if axis is None:
            return self._reduced(operation, 0)._reduced(operation, 1)
        shape = (1, self.shape[1]) if axis == 0 else (self.rows, 1)
        return self if shape == self.shape else self._new(operation, (self,), axis, shape)

    def sum(self, axis: int | None = None) -> "Matrix":
        """Axis 0 gives a row, and axis 1 a column."""
        return self._reduced("sum", axis)

    def max(self, axis: int | None = None) -> "Matrix":
        """NaN if any entry is. It has no derivative."""
        return self.detach()._reduced("max", axis)

    def any(self, axis: int | None = None) -> "Matrix":
        """Whether any entry is not zero."""
        return (~self.equals(0)).max(axis) > 0

    def detach(self) -> "Matrix":
        """The same values, which count as constants in a derivative."""
        return self.apply("stop")

    def square(self) -> "Matrix":
        return self * self

    def sqrt(self) -> "Matrix":
        return self.apply("sqrt")

    def log(self) -> "Matrix":
        return self.apply("log")

    def isnan(self) -> "Matrix":
        return self.apply("ne", self)

    def equals(self, other: "Operand") -> "Matrix":
        return self.apply("eq", other)

    def __add__(self, other: "Operand") -> "Matrix":
        return self.apply("add", other)

    def __sub__(self, other: "Operand") -> "Matrix":
        return self.apply("sub", other)

    def __mul__(self, other: "Operand") -> "Matrix":
        return self.apply("mul", other)

    def __truediv__(self, other: "Operand") -> "Matrix":
        return self.apply("div", other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> "Matrix":
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> "Matrix":
        return self.like(other) / self

    def __neg__(self) -> "Matrix":
        return self.apply("neg")

    def __abs__(self) -> "Matrix":
        return self.apply("abs")

    def __lt__(self, other: "Matrix | float") -> "Matrix":
        return self.apply("lt", other)

    def __le__(self, other: "Matrix | float") -> "Matrix":
        return self.apply("le", other)

    def __gt__(self, other: "Matrix | float") -> "Matrix":
        return self.like(other) < self

    def __ge__(self, other: "Matrix | float") -> "Matrix":
        return self.like(other) <= self

    def __and__(self, other: "Matrix") -> "Matrix":
        return self.apply("and", other)

    def __or__(self, other: "Matrix") -> "Matrix":
        return self.apply("or", other)

    def __invert__(self) -> "Matrix":
        return self.apply("not")

    def __bool__(self) -> bool:
        raise TypeError("A step cannot branch on a value. Use where(condition, a, b).")


Operand = Matrix | float | np.ndarray


def where(condition: Matrix, if_true: Operand, if_false: Operand) -> Matrix:
    return condition.apply("where", if_true, if_false)


def maximum(a: Matrix, b: Operand) -> Matrix:
    return a.apply("maximum", b)


def minimum(a: Matrix, b: Operand) -> Matrix:
    return a.apply("minimum", b)


def zeros(rows: int, cols: int, like: Matrix) -> Matrix:
    return like.like(0.0).expand(rows, cols)


def zeros_like(like: Matrix) -> Matrix:
    return zeros(*like.shape, like)


def identity(size: int, like: Matrix) -> Matrix:
    return like.like(np.eye(size))


def _joined(parts: Sequence[Matrix], axis: int) -> Matrix:
    parts = [part for part in parts if part.shape[axis]]
    if len(across := {part.shape[1 - axis] for part in parts}) > 1:
        raise ValueError(f"The shapes {[part.shape for part in parts]} cannot be joined.")
    along = sum(part.shape[axis] for part in parts)
    shape = (along, across.pop()) if axis == 0 else (across.pop(), along)
    return parts[0] if len(parts) == 1 else parts[0]._new("join", parts, axis, shape)


def vstack(*parts: Matrix) -> Matrix:
    return _joined(parts, 0)


def hstack(*parts: Matrix) -> Matrix:
    return _joined(parts, 1)


def placed(block: Matrix, row: int, col: int, shape: Shape) -> Matrix:
    """A matrix of zeros that holds the block from that row and column on."""
    rows, cols = block.shape
    if cols != shape[1]:
        block = hstack(zeros(rows, col, block), block, zeros(rows, shape[1] - col - cols, block))
    return vstack(zeros(row, shape[1], block), block, zeros(shape[0] - row - rows, shape[1], block))


def lower_triangle(a: Matrix) -> Matrix:
    return where(a.like(np.tri(*a.shape)), a, 0)


def symmetric(a: Matrix) -> Matrix:
    """The mean of a matrix and its transpose."""
    return a if a.shape == SCALAR else (a + a.T) * 0.5


def sandwich(A: Matrix, P: Matrix) -> Matrix:
    """A P A' for a symmetric P, exactly symmetric.

    With A as the left factor both times, its zeros cost least.
    """
    full = A @ (A @ P).T
    return full if full.shape == SCALAR else where(A.like(np.tri(A.rows)), full, full.T)


def whitener(cov: Matrix, keep: Matrix | None = None, floor: Matrix | None = None) -> Matrix:
    """As `linalg.small.whitener`: the inverse W of the Cholesky factor, so that `W cov W'` is I."""
    size = cov.rows
    if not cov.graph.native:
        given = [x for x in (cov, keep, floor) if x is not None]
        return cov._new("whitener", given, (keep is not None, floor is not None), cov.shape)
    # Only one triangle is read, and both share the derivative.
    cov = cov._new("as_symmetric", (cov,), None, cov.shape) if size > 1 else cov
    remaining, rows = hstack(cov, identity(size, cov)), []
    for j in range(size):
        pivot = remaining[0, j]
        if keep is not None:
            pivot = where(keep[j], pivot, np.inf)
        if floor is not None:
            pivot = where(pivot <= floor[j], np.inf, pivot)
        row = remaining[0] * pivot.apply("rsqrt")
        rows.append(row[:, size:])
        if j + 1 < size:
            remaining = remaining[1:] - row[:, j + 1 : size].T * row
    return vstack(*rows)


def factor_of(cov: Matrix, dtype: torch.dtype) -> Matrix:
    """The Cholesky factor of a covariance that may be singular."""
    floor = abs(cov.diagonal()).detach() * (16 * cov.rows * torch.finfo(dtype).eps)
    return lower_triangle((whitener(cov, floor=floor) @ cov).T)


def solve_shifted(cov: Matrix, information: Matrix, right: Matrix) -> Matrix:
    """`(I + cov information)^-1 right`. Its pivoting is torch's, so a step that uses it is never native."""
    return cov._new("solve_shifted", (cov, information, right), None, right.shape)
