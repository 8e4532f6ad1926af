"""Algebra on many small matrices, held as `(rows, cols, *batch)`.

With the batch axes (time, series) last, a product of 4 x 4 matrices is four long elementwise operations, not
thousands of tiny BLAS calls. Operands have equally many axes, and a batch axis of size 1 broadcasts.
"""

import math

import torch
from torch import Tensor

# Multiplications per product above which BLAS, one matrix at a time, beats elementwise operations.
_BLAS_VOLUME = 1000
# For fewer matrices than this, one BLAS call is faster than one operation per column.
_SMALL_BATCH = 32
_LAPACK_SIZE = 8


def batch_last(matrices: Tensor) -> Tensor:
    """View `(*batch, rows, cols)` as `(rows, cols, *batch)`."""
    return matrices.movedim((-2, -1), (0, 1))


def batch_first(matrices: Tensor) -> Tensor:
    """View `(rows, cols, *batch)` as `(*batch, rows, cols)`."""
    return matrices.movedim((0, 1), (-2, -1))


def transpose(a: Tensor) -> Tensor:
    return a.transpose(0, 1)


def symmetrize(a: Tensor) -> Tensor:
    return (a + transpose(a)).mul_(0.5)


def diagonal(a: Tensor) -> Tensor:
    """The diagonal as a column, `(size, 1, *batch)`."""
    return a.diagonal(0, 0, 1).movedim(-1, 0).unsqueeze(1)


def identity(size: int, like: Tensor) -> Tensor:
    eye = torch.eye(size, dtype=like.dtype, device=like.device)
    return eye.view(size, size, *[1] * (like.ndim - 2))


def product(a: Tensor, b: Tensor) -> Tensor:
    """a b"""
    return _accumulate(None, a, b, 1)


def add_product(base: Tensor | None, a: Tensor, b: Tensor) -> Tensor:
    """base + a b"""
    return _accumulate(base, a, b, 1)


def subtract_product(base: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """base - a b"""
    return _accumulate(base, a, b, -1)


def sandwich(a: Tensor, middle: Tensor, base: Tensor | None = None) -> Tensor:
    """base + a middle a'"""
    return add_product(base, product(a, middle), transpose(a))


def _accumulate(base: Tensor | None, a: Tensor, b: Tensor, sign: int) -> Tensor:
    rows, inner, *a_batch = a.shape
    if inner == 1:
        return a * b if base is None else torch.addcmul(base, a, b, value=sign)
    _, cols, *b_batch = b.shape
    a_count, b_count = math.prod(a_batch), math.prod(b_batch)
    small = rows * inner * cols <= _BLAS_VOLUME
    if a_count == 1 and (small or b_count == 1 or cols == 1):
        result = torch.mm(a.reshape(rows, inner), b.reshape(inner, -1)).view(rows, cols, *b_batch)
    elif not small and cols == 1 and a_batch[-1] == 1 < b_batch[-1]:
        # As columns, since broadcasting would copy the matrix for each vector.
        result = product(a, b.transpose(1, -1)).transpose(1, -1)
    elif not small or max(a_count, b_count) < _SMALL_BATCH:
        result = batch_last(batch_first(a) @ batch_first(b))
    elif b_count == 1:
        right = b.reshape(inner, cols).t().expand(rows, cols, inner)
        result = torch.bmm(right, a.reshape(rows, inner, -1)).view(rows, cols, *a_batch)
    else:
        return _accumulate_elementwise(base, a, b, sign)
    if base is None:
        return result
    return result + base if sign > 0 else base - result


def _accumulate_elementwise(base: Tensor | None, a: Tensor, b: Tensor, sign: int) -> Tensor:
    columns, rows = a.unsqueeze(2).unbind(1), b.unsqueeze(1).unbind(0)
    total = columns[0] * rows[0] if base is None else torch.addcmul(base, columns[0], rows[0], value=sign)
    for column, row in zip(columns[1:], rows[1:], strict=True):
        total.addcmul_(column, row, value=sign)
    return total


def whitener(cov: Tensor, keep: Tensor | None = None, floor: Tensor | None = None) -> Tensor:
    """The lower-triangular W for which `W cov W'` is the identity on the entries in use.

    An entry is left out, as a zero row and column of W, where `keep` is false, or where its variance given
    the entries before it is at most `floor`. Both are columns, `(size, 1, *batch)`. Without a floor, a
    matrix that is not positive definite gives values that are not finite.
    """
    size = cov.shape[0]
    eye = identity(size, cov)
    if floor is None and size > _LAPACK_SIZE:
        return _whitener_by_lapack(cov, keep, eye)
    remaining = torch.cat([cov, eye.expand_as(cov)], 1)
    rows = []
    for j in range(size):
        row = remaining[0]
        pivot = row[j : j + 1]
        in_use = None if keep is None else keep[j]
        if floor is not None:
            above = ~(pivot <= floor[j])  # NaN stays in use, so that it shows.
            in_use = above if in_use is None else above & in_use
        row = row * (pivot if in_use is None else torch.where(in_use, pivot, math.inf)).rsqrt()
        rows.append(row[size:])
        if j + 1 < size:
            remaining = torch.addcmul(remaining[1:], row[j + 1 : size, None], row, value=-1)
    return torch.stack(rows)


def _whitener_by_lapack(cov: Tensor, keep: Tensor | None, eye: Tensor) -> Tensor:
    if keep is not None:
        cov = torch.where(keep & transpose(keep), cov, eye)
    factor, info = torch.linalg.cholesky_ex(batch_first(cov))
    inverse = batch_last(torch.linalg.solve_triangular(factor, batch_first(eye), upper=False))
    inverse = torch.where(info == 0, inverse, math.nan)
    return inverse if keep is None else inverse * keep


def rounding_floor(variances: Tensor) -> Tensor:
    """What rounding can leave of these variances when all of them should cancel."""
    return variances.detach().abs() * (16 * variances.shape[0] * torch.finfo(variances.dtype).eps)


def square_root(cov: Tensor) -> Tensor:
    """A factor L with `L L' = cov`, for a positive semidefinite matrix."""
    return product(cov, transpose(whitener(cov, floor=rounding_floor(diagonal(cov)))))


def solve_shifted(cov: Tensor, information: Tensor, right: Tensor) -> Tensor:
    """`(I + cov information)^-1 right`, in units where the pivoting does not depend on the caller's."""
    size = cov.shape[0]
    matrix = add_product(identity(size, cov), cov, information)
    if size == 1:
        return right / matrix
    variance, precision = diagonal(cov.detach()).abs(), diagonal(information.detach()).abs()
    unit = torch.where(variance > 0, variance.sqrt(), torch.where(precision > 0, precision.rsqrt(), 1.0))
    matrix, right = batch_first(matrix * transpose(unit) / unit), batch_first(right / unit)
    return batch_last(torch.linalg.solve_ex(matrix, right).result).contiguous() * unit


def discrepancy(a: Tensor, b: Tensor, floor: Tensor | None = None) -> Tensor:
    """Per matrix: how far two covariances differ, relative to each entry's two standard deviations."""
    a, b = a.detach(), b.detach()
    variance = diagonal(a).abs()
    deviation = (variance if floor is None else torch.maximum(variance, floor)).sqrt()
    scale = torch.maximum(deviation * transpose(deviation), a.abs())
    return ((a - b).abs() / (scale + torch.finfo(a.dtype).tiny)).amax((0, 1))


def precise(values: Tensor) -> Tensor:
    """The values in float64: on their own device, or on the CPU where that device has no float64."""
    return (values.cpu() if values.device.type == "mps" else values).double()
