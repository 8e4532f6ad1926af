"""The continuous-time linear model, measured at even or uneven times."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchest.errors import InputError
from torchest.linalg.layout import Shape
from torchest.linalg.small import precise
from torchest.models.base import Model
from torchest.models.discretize import read_intervals, sample
from torchest.models.linear import LINEAR_AXES, LinearModel
from torchest.models.validation.arrays import ArrayLike
from torchest.models.validation.matrices import Matrix, PerStep
from torchest.models.validation.measurements import require_model


@dataclass(frozen=True, eq=False, init=False, repr=False)
class ContinuousModel(Model):
    """A linear system in continuous time, measured at even or uneven times::

        dx/dt = A x + B u + G w              w is white, with intensity Q
        y[k]  = C x(t[k]) + D u[k] + v[k]    cov(v[k]) = R

    Every function that takes a `LinearModel` takes this too, and discretises it exactly. The noise estimators
    then estimate the intensity. u is held from each sample to the next.

    Parameters
    ----------
    A : array_like
        `(..., n, n)`, in 1/time.
    Q : array_like
        `(..., p, p)`, in squared units of w times time.
    dt : float or array_like
        The time between samples: a number, `(..., 1)` for one number a series, or `(..., T - 1)` for the time
        to each next sample, as `diff(times)` gives it. One more interval at the end is allowed.
    C, R, G, B, D, x0, P0 : array_like
        As in a `LinearModel`. C, R and D may be `PerStep`. Without P0 the start is the stationary
        distribution if A is stable, and otherwise unknown.

    Examples
    --------
    >>> import torchest as te
    >>> model = te.ContinuousModel(A=0, C=1, Q=1, R=1, dt=[1, 10])
    >>> te.kalman_filter(model, [0, 3, 6]).filtered.mean.flatten().round(decimals=2).tolist()
    [0.0, 2.0, 5.66]

    References
    ----------
    S. Särkkä and A. Solin, "Applied Stochastic Differential Equations", 2019.
    """

    _AXES: ClassVar = {name: axes for name, axes in LINEAR_AXES.items() if name != "S"}

    A: Tensor
    C: Matrix
    Q: Tensor
    R: Matrix
    dt: Tensor
    G: Tensor
    B: Tensor | None
    D: Matrix | None
    x0: Tensor | None
    P0: Tensor | str | None

    def __init__(
        self,
        *,
        A: ArrayLike,
        C: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        dt: ArrayLike,
        G: ArrayLike = None,
        B: ArrayLike = None,
        D: ArrayLike = None,
        x0: ArrayLike = None,
        P0: ArrayLike = None,
    ) -> None:
        for name, matrix in {"A": A, "B": B, "G": G, "Q": Q}.items():
            if isinstance(matrix, PerStep):
                raise InputError(
                    f"{name} cannot be a PerStep in a ContinuousModel. Discretise each piece with "
                    "discretize, and use a LinearModel."
                )
        object.__setattr__(self, "dt", read_intervals(dt).clone())
        self._store(A=A, C=C, G=1.0 if G is None else G, Q=Q, R=R, B=B, D=D, x0=x0, P0=P0)

    @property
    def _is_even(self) -> bool:
        return self.dt.shape[-1:] in ((), (1,))

    def _batches(self) -> dict[str, Shape]:
        return super()._batches() | {"dt": tuple(self.dt.shape[:-1])}

    def _lengths(self) -> dict[str, int]:
        return super()._lengths() | ({} if self._is_even else {"dt": self.dt.shape[-1]})

    def _sampled(self, dt: Tensor) -> LinearModel:
        A, Q, B = sample(precise(self.A), self.G, self.Q, self.B, dt, dt.shape[-1:] in ((), (1,)))
        return LinearModel(A=A, B=B, Q=Q, C=self.C, R=self.R, D=self.D, x0=self.x0, P0=self.P0)

    def _discrete(self) -> LinearModel:
        """The same system from sample to sample. Uneven times do not change a stationary start."""
        model = self._sampled(self.dt)
        if not self._is_even and not isinstance(self.P0, Tensor):
            vars(model)["_starts_as"] = self._sampled(self.dt.detach().max())
        return model


def as_linear(model: object, caller: str) -> LinearModel:
    if isinstance(model, ContinuousModel):
        return model._discrete()
    require_model(model, LinearModel, caller)
    assert isinstance(model, LinearModel)
    return model
