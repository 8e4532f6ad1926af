"""Each torch operation that can be translated, on arrays whose entries are scalar `Matrix` nodes.

A rule takes every argument of the operation's schema, in order. It raises NotImplementedError for an option
that it does not cover. Its value and its derivative are torch's, at kinks and for values that are not finite
too.
"""

import math
from collections.abc import Callable
from functools import reduce, wraps
from typing import Any

import numpy as np

from torchest.engine.matrix import Matrix, maximum, minimum, where
from torchest.engine.operations import FUNCTIONS

MOVES = {"cat", "stack", "clone", "flip", "roll", "repeat", "constant_pad_nd", "diag_embed", "tril", "triu"}
MOVES |= {"index", "index_select", "gather"}
_COMPARISONS: dict[str, Callable[..., Matrix]] = {
    "eq": Matrix.equals,
    "ne": lambda a, b: a.apply("ne", b),
    **{name: getattr(Matrix, f"__{name}__") for name in ("lt", "le", "gt", "ge")},
}
_CONNECTIVES = [f"{kind}_{name}" for kind in ("logical", "bitwise") for name in ("and", "or", "not")]
# The operations that may give a tensor of truth values.
LOGICAL = {*_COMPARISONS, *_CONNECTIVES, "isnan", "isinf", "any", "all", "where", "mul", "_to_copy", "copy"}


def each(function: Callable[..., Any]) -> Callable[..., np.ndarray]:
    """The function entry by entry, with broadcasting."""

    @wraps(function)
    def entrywise(*operands: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(np.frompyfunc(function, len(operands), 1)(*operands), dtype=object)

    return entrywise


def _times(a: Matrix, b: Any) -> Matrix:
    return a.apply("strict_mul", b)


def _divide(a: Matrix, b: Any, rounding: str | None) -> Matrix:
    if rounding == "floor":
        raise NotImplementedError
    return a / b if rounding is None else (a / b).apply("trunc")


def _remainder(a: Matrix, b: Any) -> Matrix:
    rest, b = a.apply("fmod", b), a.like(b)
    return where(((rest < 0) & (b > 0)) | ((rest > 0) & (b < 0)), rest + b, rest)


def _power(a: Matrix, exponent: Any) -> Matrix:
    if isinstance(exponent, Matrix) or exponent not in (-2, -1, -0.5, 0, 0.5, 1, 2, 3):
        return a.apply("pow", exponent)
    if abs(exponent) == 0.5:
        return a.apply("sqrt" if exponent > 0 else "rsqrt")
    return reduce(_times, [a if exponent > 0 else 1 / a] * int(abs(exponent)), a.like(1))


def _clamp(a: Matrix, low: Any, high: Any) -> Matrix:
    a = a if low is None else where(a >= low, a, maximum(a, low))
    return a if high is None else where(a <= high, a, minimum(a, high))


def _round(a: Matrix, decimals: int) -> Matrix:
    scale = 10.0 ** abs(decimals)
    return (a * scale).apply("round") / scale if decimals >= 0 else (a / scale).apply("round") * scale


def _sign(a: Matrix) -> Matrix:
    return where(a > 0, 1, where(a < 0, -1, 0))


def _sigmoid(a: Matrix) -> Matrix:
    small = where(a > 0, -a, a).apply("exp")
    return where(a > 0, 1, small) / (1 + small)


def _softplus(a: Matrix, beta: Any, threshold: Any) -> Matrix:
    linear = a * beta > threshold
    return where(linear, a, where(linear, 0, a * beta).apply("exp").apply("log1p") / beta)


def _sinc(a: Matrix) -> Matrix:
    angle = where(a.equals(0), 1, a) * math.pi
    return where(a.equals(0), 1, angle.apply("sin") / angle)


def _applying(name: str) -> Callable[..., Matrix]:
    return lambda first, *rest: first.apply(name, *rest)


_ENTRYWISE: dict[str, Callable[..., Any]] = {
    **{f"{name}.default": _applying(name) for name in (*FUNCTIONS, "neg", "abs", "rsqrt", "round")},
    **{f"{name}.Tensor {name}.Scalar": rule for name, rule in _COMPARISONS.items()},
    **{f"{name}.default {name}.Tensor": _applying(name.split("_")[1]) for name in _CONNECTIVES},
    "add.Tensor add.Scalar": lambda a, b, alpha: a + _times(a.like(b), alpha),
    "sub.Tensor sub.Scalar": lambda a, b, alpha: a - _times(a.like(b), alpha),
    "rsub.Tensor rsub.Scalar": lambda a, b, alpha: b - _times(a, alpha),
    "mul.Tensor mul.Scalar": _times,
    "div.Tensor div.Scalar": lambda a, b: a / b,
    "div.Tensor_mode": _divide,
    "addcmul.default": lambda a, b, c, value: a + _times(_times(b, value), c),
    "addcdiv.default": lambda a, b, c, value: a + _times(b, value) / c,
    "reciprocal.default": lambda a: 1 / a,
    "fmod.Tensor fmod.Scalar": _applying("fmod"),
    "remainder.Tensor remainder.Scalar": _remainder,
    "pow.Tensor_Scalar pow.Tensor_Tensor pow.Scalar": _power,
    "round.decimals": _round,
    "maximum.default": maximum,
    "minimum.default": minimum,
    "clamp.default": _clamp,
    "clamp_min.default": lambda a, low: _clamp(a, low, None),
    "clamp_max.default": lambda a, high: _clamp(a, None, high),
    "sign.default sgn.default": _sign,
    "isnan.default": Matrix.isnan,
    "isinf.default": lambda a: abs(a).equals(math.inf),
    "where.self": where,
    "masked_fill.Scalar masked_fill.Tensor": lambda a, mask, value: where(mask, value, a),
    "fill.Scalar fill.Tensor": lambda a, value: value,
    "zero.default": lambda a: 0,
    "copy.default": lambda a, source, non_blocking: source,
    "_to_copy.default": lambda a, dtype, layout, device, pinned, non_blocking, memory_format: a,
    "relu.default": lambda a: where(a <= 0, 0, a),
    "leaky_relu.default": lambda a, slope: where(a > 0, a, _times(a, slope)),
    "sigmoid.default": _sigmoid,
    "silu.default": lambda a: _times(a, _sigmoid(a)),
    "softplus.default": _softplus,
    "sinc.default": _sinc,
}
truth = each(lambda a: a.apply("ne", 0))


def _along(combine: Callable[[list[Matrix]], Matrix]) -> Callable[..., np.ndarray]:
    def reduction(a: np.ndarray, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> np.ndarray:
        axes = tuple(range(a.ndim)) if dim in (None, (), []) or a.ndim == 0 else tuple(np.atleast_1d(dim))
        terms = np.moveaxis(a, axes, range(len(axes)))
        if terms.size == 0:
            raise NotImplementedError
        found = np.empty(terms.shape[len(axes) :], dtype=object)
        for index in np.ndindex(found.shape):
            found[index] = combine(list(terms[(..., *index)].flat))
        return np.expand_dims(found, axes) if keepdim else found

    return reduction


def _total(terms: list[Matrix]) -> Matrix:
    return reduce(Matrix.__add__, terms)


def _extreme(terms: list[Matrix], choose: Callable[..., Matrix]) -> Matrix:
    """Equal extremes share the derivative."""
    found = reduce(choose, terms).detach()
    shares = _total([where(x.equals(found), x - found, 0) for x in terms]) / _total(
        [x.equals(found) for x in terms]
    )
    return where(abs(found) < math.inf, found + shares, found)


def _length(terms: list[Matrix]) -> Matrix:
    squares = _total([x * x for x in terms])
    return where(squares.equals(0), 0, where(squares.equals(0), 1, squares).sqrt())


def _norm(a: np.ndarray, order: float, dim: Any, keepdim: bool, dtype: Any) -> np.ndarray:
    if order not in (1, 2):
        raise NotImplementedError
    return _along(_length if order == 2 else lambda terms: _total(list(map(abs, terms))))(a, dim, keepdim)


def _factor(a: Matrix, b: Matrix) -> Matrix:
    """A zero may drop an argument, whose own NaN shows elsewhere, but no value that is computed from one."""
    return a * b if all(x.graph.nodes[x.node].operation == "variable" for x in (a, b)) else _times(a, b)


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if b.ndim == 1:
        return _along(_total)(each(_factor)(a, b), -1)
    return _along(_total)(each(_factor)(a[..., None], b[..., None, :, :]), -2)


def _add_product(base: np.ndarray, a: np.ndarray, b: np.ndarray, beta: Any, alpha: Any) -> np.ndarray:
    return base * beta + each(_times)(_product(a, b), alpha)


def _cross(a: np.ndarray, b: np.ndarray, dim: int) -> np.ndarray:
    def term(left: int, right: int) -> np.ndarray:
        return each(_times)(np.roll(a, -left, dim), np.roll(b, -right, dim))

    return term(1, 2) - term(2, 1)


def _eliminate(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """`A^-1 B`, by Gaussian elimination with partial pivoting."""
    if A.ndim != 2 or B.ndim != 2:
        raise NotImplementedError
    rows, size = np.hstack([A, B]), len(A)
    for j in range(size):
        for i in range(j + 1, size):
            swap = abs(rows[i, j]) > abs(rows[j, j])
            rows[[j, i]] = each(where)(swap, rows[[i, j]], rows[[j, i]])
        rows[j + 1 :] -= rows[j + 1 :, j, None] / rows[j, j] * rows[j]
    return _substitute(rows[:, :size], rows[:, size:], True, True, False)


def _substitute(A: np.ndarray, B: np.ndarray, upper: bool, left: bool, unit: bool) -> np.ndarray:
    if A.ndim != 2 or B.ndim != 2 or not left:
        raise NotImplementedError
    X, order = B.copy(), list(range(len(A)))[:: -1 if upper else 1]
    for place, i in enumerate(order):
        for j in order[:place]:
            X[i] -= X[j] * A[i, j]
        X[i] /= 1 if unit else A[i, i]
    return X


def _solve(A: np.ndarray, B: np.ndarray, left: bool, check_errors: bool) -> tuple:
    if not left:
        raise NotImplementedError
    return _eliminate(A, B[:, None] if B.ndim == 1 else B).reshape(B.shape), None, None, None


def _cholesky(A: np.ndarray, upper: bool, check_errors: bool) -> tuple:
    if A.ndim != 2:
        raise NotImplementedError
    # torch reads one triangle, and shares the derivative between both.
    A, middle = A.T if upper else A, (A + A.T) / 2
    A = each(Matrix.detach)(A - middle) + middle
    L = np.full(A.shape, A[0, 0].like(0))
    for j in range(len(A)):
        L[j, j] = A[j, j].sqrt()
        L[j + 1 :, j] = A[j + 1 :, j] / L[j, j]
        A = A - L[:, j, None] * L[:, j]
    return L.T if upper else L, None


_WHOLE: dict[str, Callable[..., Any]] = {
    "sum.default": lambda a, dtype: _along(_total)(a),
    "sum.dim_IntList": _along(_total),
    "mean.default": lambda a, dtype: _along(_total)(a) / a.size,
    "mean.dim": _along(lambda terms: _total(terms) / len(terms)),
    "prod.default": lambda a, dtype: _along(lambda terms: reduce(_times, terms))(a),
    "prod.dim_int": _along(lambda terms: reduce(_times, terms)),
    "amax.default max.default": _along(lambda terms: _extreme(terms, maximum)),
    "amin.default min.default": _along(lambda terms: _extreme(terms, minimum)),
    "any.default any.dim": _along(lambda terms: reduce(Matrix.__or__, terms)),
    "all.default all.dim": _along(lambda terms: reduce(Matrix.__and__, terms)),
    "cumsum.default": lambda a, dim, dtype: np.cumsum(a, dim if a.ndim else None).reshape(a.shape),
    "trace.default": lambda a: _total(list(a.diagonal())),
    "linalg_vector_norm.default": _norm,
    "mm.default bmm.default mv.default dot.default": _product,
    "addmm.default addmv.default baddbmm.default": _add_product,
    "linalg_cross.default": _cross,
    "_linalg_solve_ex.default": _solve,
    "linalg_inv_ex.default": lambda A, check_errors: (_eliminate(A, A * 0 + np.eye(len(A))), None),
    "linalg_solve_triangular.default": _substitute,
    "linalg_cholesky_ex.default": _cholesky,
}
# By the name of torch's operation and of its overload.
RULES = {name: each(rule) for names, rule in _ENTRYWISE.items() for name in names.split()}
RULES |= {name: rule for names, rule in _WHOLE.items() for name in names.split()}
