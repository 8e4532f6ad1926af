"""The nonlinear state-space model, with an optional unknown bias."""

import inspect
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.linalg.layout import Shape
from torchest.models.base import Model
from torchest.models.discretize import read_intervals
from torchest.models.validation.arrays import ArrayLike, as_tensor, flag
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


@dataclass(frozen=True, eq=False, init=False, repr=False)
class NonlinearModel(Model):
    """A nonlinear system with Gaussian noise and an unknown bias b::

        x[k+1] = f(x[k], b[k], u[k], k) + G w[k]        mean([w; v]) = [w_mean; v_mean]
        y[k]   = h(x[k], b[k], u[k], k) + v[k]          cov([w; v])  = [[Q, S], [S', R]]

    Leading axes are batch axes, and G, Q, R and S may be `PerStep`. A number is that multiple of the
    identity, and a 1-D covariance is a diagonal. Covariances are in squared units.

    Parameters
    ----------
    f, h : callable
        Torch code for one step of one series, without side effects. They get x `(n,)`, b `(r,)`, u `(q,)` and
        k, and return `(n,)` and `(m,)`. b is None in a model without a bias, and u is None if no input is
        given. k counts steps from 0, and is a 0-D tensor in the dtype of the data.
    Q : (..., p, p)
        The covariance of w.
    R : (..., m, m)
        The covariance of v.
    G : (..., n, p) or callable, optional
        A matrix, by default the identity, or a function `G(x, k)` that returns `(n, p)`.
    S : (..., p, m), optional
        The covariance of w with v.
    w_mean : (..., p), optional
        The mean of w.
    v_mean : (..., m), optional
        The mean of v.
    x0 : (..., n), optional
        The mean of x before y[0] is seen, by default zero.
    P0 : (..., n, n), optional
        Its covariance. Estimators need a finite one.
    b0 : (..., r), optional
        The mean of b. The model has a bias if this or Pb0 is given.
    Pb0 : (..., r, r), optional
        Its covariance.
    angles : list of int, optional
        The sensors, counted from 0, that are angles in radians. Their residuals wrap to within half a turn.
        An angle in the state needs no declaring, but f must not wrap it.
    continuous : bool
        If True, `dx/dt = f(x, b, u, k) + G w`, where w is white with intensity Q. b, u and k are held from
        each sample to the next.
    dt : number, (..., 1) or (..., T - 1)
        For a continuous model, the time between samples, as in `ContinuousModel`.

    Attributes
    ----------
    states, sensors, noises, biases : int
        n, m, p and r.

    Examples
    --------
    >>> import torchest as te
    >>> import torch
    >>> def bearing(x, b, u, k):
    ...     return torch.atan2(x[1], x[0])
    >>> model = te.NonlinearModel(
    ...     f=lambda x, b, u, k: x, h=bearing, Q=0, R=1e-4, x0=[-10, 0.1], P0=1, angles=[0]
    ... )
    >>> te.extended_kalman_filter(model, [-3.13]).innovation.mean.numpy().round(3)
    array([[0.022]])

    References
    ----------
    Zhou and Wang, A separate bias and state estimation algorithm for nonlinear system with correlated noise.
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
    angles: tuple[int, ...]
    continuous: bool
    dt: Tensor | None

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
        angles: Iterable[int] = (),
        continuous: bool = False,
        dt: ArrayLike = None,
    ) -> None:
        object.__setattr__(self, "continuous", flag("continuous", continuous))
        object.__setattr__(self, "dt", None if dt is None else read_intervals(dt).clone())
        if continuous and dt is None:
            raise InputError(
                "A continuous model needs dt, the time between samples. If each step of an OnlineFilter "
                "brings its own, any number will do."
            )
        if dt is not None and not continuous:
            raise InputError("dt is for a model whose f is the derivative of x. Pass continuous=True too.")
        if continuous and S is not None:
            raise InputError("A continuous model cannot have S, since w has no value at a sample's time.")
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
        object.__setattr__(self, "angles", _read_angles(angles, self.sensors))

    @property
    def states(self) -> int:
        """n, the size of x."""
        return self._sizes.get("states", 1)

    @property
    def biases(self) -> int:
        """r, the size of b; 0 for a model without a bias."""
        return self._sizes.get("biases", 0)

    def _batches(self) -> dict[str, Shape]:
        return super()._batches() | ({} if self.dt is None else {"dt": tuple(self.dt.shape[:-1])})

    def _lengths(self) -> dict[str, int]:
        length = 1 if self.dt is None else torch.atleast_1d(self.dt).shape[-1]
        return super()._lengths() | ({"dt": length} if length > 1 else {})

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


def _read_angles(given: Any, sensors: int) -> tuple[int, ...]:
    listed = given.tolist() if hasattr(given, "tolist") else () if given is None else given
    listed = list(listed) if isinstance(listed, Iterable) else [listed]
    if not all(isinstance(i, Integral) and not isinstance(i, bool) and i in range(sensors) for i in listed):
        raise InputError(
            f"angles must list the sensors that are angles by their numbers, from 0 to {sensors - 1}, "
            f"such as [{sensors - 1}], but is {given!r}."
        )
    return tuple(sorted(set(map(int, listed))))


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
