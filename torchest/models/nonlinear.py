"""The nonlinear state-space model, with an optional unknown bias."""

import inspect
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.models.base import Model
from torchest.models.validation.arrays import ArrayLike, as_tensor
from torchest.models.validation.matrices import Matrix, PerStep, over_time

NONLINEAR_AXES = {
    "x0": ("states",),
    "P0": ("states", "states"),
    "G": ("states", "noises"),
    "Q": ("noises", "noises"),
    "R": ("sensors", "sensors"),
    "S": ("noises", "sensors"),
    "w_mean": ("noises",),
    "v_mean": ("sensors",),
    "b0": ("biases",),
    "Pb0": ("biases", "biases"),
}
# The model does not know the size of u, so h is tried with each size up to this to count its sensors.
_MOST_INPUTS_TRIED = 16


@dataclass(frozen=True, eq=False, init=False)
class NonlinearModel(Model):
    """A nonlinear system with Gaussian noise and an unknown bias b::

        x[k+1] = f(x[k], b[k], u[k], k) + G w[k]        mean([w; v]) = [w_mean; v_mean]
        y[k]   = h(x[k], b[k], u[k], k) + v[k]          cov([w; v])  = [[Q, S], [S', R]]

    f and h are torch code for one step of one series, without side effects. They get x `(n,)`, b `(r,)` and
    u `(q,)`, and return `(n,)` and `(m,)`. b is None in a model without a bias, and u is None if no input is
    given. k counts steps from 0, and is a 0-D tensor in the dtype of the data. G is a matrix `(..., n, p)`,
    or a function `G(x, k)` that returns `(n, p)`.

    Q is `(..., p, p)`, R `(..., m, m)`, S `(..., p, m)`, w_mean `(..., p)` and v_mean `(..., m)`. Before
    y[0] is seen, x has mean x0 `(..., n)` and covariance P0 `(..., n, n)`, and b has mean b0 `(..., r)` and
    covariance Pb0 `(..., r, r)`. Leading axes are batch axes, and G, Q, R and S may be `PerStep`. A number is
    that multiple of the identity, and a 1-D covariance is a diagonal. Covariances are in squared units.

    G defaults to the identity, and S, the means, x0 and b0 to zero. The model has a bias if b0 or Pb0 is
    given. The filters need a finite P0, and Pb0 if there is a bias.
    """

    _AXES = NONLINEAR_AXES

    f: Callable[..., Tensor]
    h: Callable[..., Tensor]
    Q: Matrix
    R: Matrix
    G: Matrix | Callable[..., Tensor]
    S: Matrix | None
    w_mean: Tensor | None
    v_mean: Tensor | None
    x0: Tensor | None
    P0: Tensor | None
    b0: Tensor | None
    Pb0: Tensor | None

    def __init__(
        self,
        *,
        f: Callable[..., Tensor],
        h: Callable[..., Tensor],
        Q: ArrayLike,
        R: ArrayLike,
        G: ArrayLike = None,
        S: ArrayLike = None,
        w_mean: ArrayLike = None,
        v_mean: ArrayLike = None,
        x0: ArrayLike = None,
        P0: ArrayLike = None,
        b0: ArrayLike = None,
        Pb0: ArrayLike = None,
    ) -> None:
        functions = {"f": f, "h": h} | ({"G": G} if callable(G) else {})
        for name, function in functions.items():
            _require_signature(name, function, "x, k" if name == "G" else "x, b, u, k")
        for name, mean, function_name in (("w_mean", w_mean, "f"), ("v_mean", v_mean, "h")):
            if isinstance(mean, PerStep):
                raise InputError(
                    f"{name} must be a constant vector, but is a PerStep. Pass a mean that changes with "
                    f"time as a column of u, and add its effect in {function_name}."
                )
        given = {
            "x0": x0,
            "P0": P0,
            "G": None if callable(G) else 1.0 if G is None else G,
            "Q": Q,
            "R": R,
            "S": S,
            "w_mean": w_mean,
            "v_mean": v_mean,
            "b0": 0.0 if b0 is None and Pb0 is not None else b0,
            "Pb0": Pb0,
        }
        self._store(**given)
        if widened := self._sized_by_functions(given, h, G):
            self._store(**given | widened)
        for name, function in functions.items():
            object.__setattr__(self, name, function)

    @property
    def states(self) -> int:
        """n, the size of x."""
        return self._sizes.get("states", 1)

    @property
    def biases(self) -> int:
        """r, the size of b; 0 for a model without a bias."""
        return self._sizes.get("biases", 0)

    def _sized_by_functions(
        self, given: dict[str, Any], h: Callable[..., Tensor], G: Any
    ) -> dict[str, Matrix]:
        """An R or Q that came as a number, at the size that h or a function G turns out to have."""
        like = over_time(self.Q).detach()
        x, k = like.new_ones(self.states), like.new_zeros(())
        b = like.new_ones(self.biases) if self.biases else None
        widened = {}
        if self.sensors == 1 and _is_number(given["R"]):
            inputs = (like.new_ones(size) if size else None for size in range(_MOST_INPUTS_TRIED + 1))
            shape = _first_shape(h, ((x, b, u, k) for u in inputs))
            if len(shape) == 1 and shape[0] > 1:
                widened["R"] = _times_identity(self.R, shape[0])
        if self.noises == 1 and callable(G) and _is_number(given["Q"]):
            shape = _first_shape(G, [(x, k)])
            if len(shape) == 2 and shape[1] > 1:
                widened["Q"] = _times_identity(self.Q, shape[1])
        return widened


def _require_signature(name: str, function: Any, parameters: str) -> None:
    if not callable(function):
        raise InputError(
            f"{name} must be a function {name}({parameters}), but is a {type(function).__name__}. "
            "For a system of matrices, use LinearModel."
        )
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return  # Built-in functions have none to check.
    try:
        signature.bind(*parameters.split(", "))
    except TypeError:
        raise InputError(
            f"{name} is called as {name}({parameters}), but takes ({', '.join(signature.parameters)}). "
            "Give it exactly those arguments, even the ones that it does not use."
        ) from None


def _is_number(given: ArrayLike) -> bool:
    return given.matrices.ndim == 1 if isinstance(given, PerStep) else as_tensor("", given).ndim == 0


def _times_identity(scalar: Matrix, size: int) -> Matrix:
    values = over_time(scalar)
    full = values * torch.eye(size, dtype=values.dtype, device=values.device)
    return PerStep(full) if isinstance(scalar, PerStep) else full[0]


def _first_shape(
    function: Callable[..., Tensor], trials: Iterable[tuple[Tensor | None, ...]]
) -> tuple[int, ...]:
    """The shape of the first result. Faults are left for the first real call, which can explain them."""
    for trial in trials:
        for dtype in (torch.float64, torch.float32):
            with suppress(Exception):
                return tuple(function(*(a if a is None else a.to(dtype, copy=True) for a in trial)).shape)
    return ()
