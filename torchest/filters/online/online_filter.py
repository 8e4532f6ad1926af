"""A filter that takes one measurement at a time."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchest._compatibility import Pickled, State, read_state, versioned
from torchest.display.text import counted
from torchest.errors import InputError
from torchest.filters.adaptive.preparation import read_any_adaptation
from torchest.filters.failures import blank, flag_failures
from torchest.filters.gate import PATIENCE, read_gate
from torchest.filters.linear.diffuse import mark_unknown
from torchest.filters.nonlinear.options import FilterOptions
from torchest.filters.online.adaptive import AdaptiveStream
from torchest.filters.online.linear import LinearStream, require_batch
from torchest.filters.online.nonlinear import NonlinearStream, own_sensors
from torchest.filters.online.quick import QuickSteps
from torchest.filters.online.state import state_of, stream_of
from torchest.linalg.small import batch_first, batch_last
from torchest.models.base import Model
from torchest.models.continuous import ContinuousModel
from torchest.models.discretize import read_intervals
from torchest.models.gaussian import Gaussian
from torchest.models.linear import LinearModel
from torchest.models.nonlinear import NonlinearModel
from torchest.models.validation.arrays import ArrayLike, as_tensor, common_batch
from torchest.models.validation.measurements import (
    read_inputs,
    require_model,
    split_gaps,
    without_sensors_off,
)


class OnlineFilter(Pickled):
    """A filter that takes one measurement at a time, in constant memory.

    Its estimates are those of `kalman_filter`, `extended_kalman_filter` or `unscented_kalman_filter`. The
    first step fixes the batch shape, the device and the dtype.

    Parameters
    ----------
    model : LinearModel, ContinuousModel or NonlinearModel
    robust, patience, together
        Leave out outliers, as `kalman_filter` does. Steps with a C of their own count as one sensor if they
        measure the same states, and those with an h of their own if they have equally many entries.
        `together` holds for those with as many sensors as the model has.
    method : "extended", "unscented" or "quadrature"
        The filter for a nonlinear model. For the other models all are exact, and the same.
    alpha, beta, kappa, bias_variance
        As in `unscented_kalman_filter`. The first three need `method="unscented"`.
    forgetting, structure
        With a `forgetting`, it follows a linear model's Q and R as `adaptive_filter` does. A step's own R is
        then multiplied by what has been learnt.

    Attributes
    ----------
    innovation : Gaussian or None
        The last measurement less its prediction, `(..., m)`.
    log_likelihood : (...)
        Of the measurements so far. For a nonlinear model it is approximate.
    bias : Gaussian or None
        The last estimate `(..., r)` of a nonlinear model's bias.
    inconsistent : (...) or None
        For a nonlinear model, marks the series whose innovations have been too large for their covariances.
    outliers : (..., m) or None
        With `robust=True`, marks the readings that the last step left out. Their `.innovation` is kept.
    Q, R : Tensor or None
        With `forgetting`, their latest estimates `(..., rows, cols)`.
    failed : (...)
        Marks the series that have held an infinity or diverged. Their means stay NaN.

    Examples
    --------
    >>> import torchest as te
    >>> online = te.OnlineFilter(te.LinearModel(A=1, C=1, Q=1, R=1))
    >>> [round(online.step(y).mean.item(), 3) for y in (3, 6, float("nan"))]
    [3.0, 5.0, 5.0]

    References
    ----------
    Kalman, A new approach to linear filtering and prediction problems, 1960.
    """

    def __init__(
        self,
        model: Model,
        *,
        robust: bool = False,
        patience: int | None = PATIENCE,
        together: Sequence[Sequence[int]] | None = None,
        method: str = "extended",
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
        bias_variance: ArrayLike = 0.0,
        forgetting: float | None = None,
        structure: str | Mapping[str, str] = "diagonal",
    ) -> None:
        if not isinstance(model, ContinuousModel | NonlinearModel):
            require_model(model, LinearModel, "OnlineFilter")
        self._model: Any = model
        self._options = FilterOptions(method, alpha, beta, kappa, bias_variance)
        self._options.read(model)
        self._varies, self._has_sensors_off = model._is_limited, hasattr(model, "_off")
        self._stream: Any = None
        self._failed: Tensor | None = None
        self._innovation: Gaussian | None = None
        self._gate = read_gate(robust, patience, together, model.sensors)
        self._adaptation = read_any_adaptation(model, forgetting, structure, self._gate)
        self._quick = QuickSteps()

    def __copy__(self) -> "OnlineFilter":
        """One that goes on by itself."""
        other = super().__copy__()
        other._stream, other._innovation = self._current(), self.innovation
        other._quick = QuickSteps()
        return other

    def _current(self) -> Any:
        return self._quick.caught_up(self._stream) if self._quick.taken else self._stream

    def __getstate__(self) -> State:
        """`state.py` lists the keys."""
        given = self._options._asdict() | {"robust": self._gate is not None}
        options: State = {
            name: x if isinstance(x, str | int | float) else as_tensor(name, x) for name, x in given.items()
        }
        if self._gate is not None:
            numbers = self._gate.instruments
            together = [[i for i, own in enumerate(numbers) if own == first] for first in set(numbers)]
            options |= {"patience": self._gate.patience, "together": together}
        if self._adaptation is not None:
            options |= {"forgetting": self._adaptation.forgetting, "structure": self._adaptation.structure}
        state = {"model": self._model, "options": options, "steps": 0}
        if self._stream is not None:
            state |= state_of(self._current()) | {"failed": self.failed, "innovation": self.innovation}
        return versioned(state)

    def __setstate__(self, state: State) -> None:
        state = read_state(state)
        OnlineFilter.__init__(self, state["model"], **state["options"])
        if state["steps"]:
            self._stream = stream_of(state, self._options, self._gate, self._adaptation)
            self._failed = state["failed"] if state["failed"].any() else None
            self._innovation = state["innovation"]

    @property
    def failed(self) -> Tensor:
        """The series, in the batch shape, that have held an infinity or diverged so far."""
        if self._stream is None:
            return torch.zeros(self._model.batch_shape, dtype=torch.bool, device="cpu")
        nothing = torch.zeros(self._stream.layout.batch, dtype=torch.bool, device=self._stream.like.device)
        return nothing if self._failed is None else self._failed.clone()

    @property
    def innovation(self) -> Gaussian | None:
        """The last measurement less its prediction, `(..., m)`, with NaN at gaps. None before a step."""
        return self._quick.innovation if self._quick.taken else self._innovation

    @property
    def outliers(self) -> Tensor | None:
        """Marks `(..., m)` the readings that the last step left out. None unless `robust`."""
        return None if self._stream is None else self._stream.outliers

    @property
    def bias(self) -> Gaussian | None:
        """The last estimate `(..., r)` of a nonlinear model's bias. None without one, or before a step."""
        bias = getattr(self._stream, "bias", None)
        return bias and Gaussian(blank(bias.mean, self.failed), bias.cov)

    @property
    def inconsistent(self) -> Tensor | None:
        """As in `NonlinearResult`, for the steps so far. None for a linear model."""
        if not isinstance(self._model, NonlinearModel):
            return None
        return self.failed if self._stream is None else self._current().inconsistent & ~self.failed

    @property
    def Q(self) -> Tensor | None:
        """With `forgetting`, the latest estimate `(..., p, p)`. None without it, or before a step."""
        return blank(self._stream.noise("Q"), self.failed) if self._adaptation and self._stream else None

    @property
    def R(self) -> Tensor | None:
        """With `forgetting`, the latest estimate `(..., m, m)`. None without it, or before a step."""
        return blank(self._stream.noise("R"), self.failed) if self._adaptation and self._stream else None

    @property
    def log_likelihood(self) -> Tensor:
        """Of the measurements so far, in the batch shape."""
        if self._stream is None:
            return self.failed.double()
        return blank(self._current().log_likelihood, self.failed)

    def step(
        self,
        y: ArrayLike,
        u: ArrayLike = None,
        *,
        dt: ArrayLike = None,
        C: ArrayLike = None,
        R: ArrayLike = None,
        h: Callable[..., Tensor] | None = None,
        angles: Iterable[int] | None = None,
    ) -> Gaussian:
        """Take one measurement. A step that is refused changes nothing.

        Parameters
        ----------
        y : (..., m)
            With NaN for gaps. A number serves for one sensor.
        u : (..., q), optional
            This step's input.
        dt : number or (...), optional
            The time since the last step, for a model in continuous time.
        C : (..., m, n), optional
            Replaces a linear model's for this step, and may be of another number of sensors.
        R : (..., m, m), optional
            Replaces any model's for this step.
        h : callable, optional
            Replaces a nonlinear model's for this step, and may be of another number of sensors. It needs its
            own R, and the model's `v_mean` does not apply to it.
        angles : list of int, optional
            The entries of that h that are angles. Required if the model has any.

        Returns
        -------
        Gaussian
            The state `(..., n)` given y and all before it. The mean of an entry whose variance is infinite is
            arbitrary.
        """
        if h is not None or angles is not None:
            changes = self._changes(dt, C, R) | own_sensors(self._model, h, R, angles)
            return self._checked_step(self._current(), y, u, changes)
        if self._quick.buffer is not None and (state := self._quick.step(y, u, dt, C, R)) is not None:
            return state
        before = self._current()
        state = self._checked_step(before, y, u, self._changes(dt, C, R))
        if type(self._stream) is LinearStream:
            is_plain = self._gate is None and self._failed is None and not self._has_sensors_off
            self._quick.follow(self._stream if is_plain else None, before, state, y, u, dt, C, R)
        return state

    def _checked_step(self, stream: Any, y: ArrayLike, u: ArrayLike, changes: dict[str, Any]) -> Gaussian:
        model = self._model
        y, u, off = self._read(y, u, changes)
        batches = {"y": y.shape[:-1], "u": () if u is None else u.shape[:-1]}
        if stream is None:
            batch = common_batch(model._batches() | batches)
            if isinstance(model, NonlinearModel):
                stream = NonlinearStream(
                    model, batch, y, None if u is None else u.shape[-1], self._options, self._gate
                )
            elif self._adaptation is not None:
                stream = AdaptiveStream(model, batch, y, self._adaptation)
            else:
                stream = LinearStream(model, batch, y, self._gate)
        require_batch(batches, stream.layout.batch)
        y, u, corrupt = stream.follow(y), None if u is None else stream.follow(u), None
        if not math.isfinite(y.detach().sum()) and (infinite := y.isinf()).any():
            _, _, corrupt = split_gaps(y.unsqueeze(-2))
            y = y.masked_fill(infinite, 0)
        self._stream, state, innovation = stream.advance(y, u, changes)
        if off is not None:
            marks = batch_last(off.to(innovation.cov.device).expand_as(innovation.mean).unsqueeze(-1))
            innovation = Gaussian(
                innovation.mean, batch_first(mark_unknown(batch_last(innovation.cov), marks))
            )
        self._innovation = innovation
        if corrupt is None and self._failed is None and math.isfinite(state.mean.detach().sum()):
            return state
        failed = self.failed
        diverged = ~state.mean.isfinite().all(-1) & ~failed
        self._failed = failed | flag_failures(
            diverged,
            None if corrupt is None else corrupt.to(failed.device),
            isinstance(self._model, NonlinearModel),
        )
        self._innovation = Gaussian(blank(self._innovation.mean, self._failed), self._innovation.cov)
        return Gaussian(blank(state.mean, self._failed), state.cov)

    def _changes(self, dt: ArrayLike, C: ArrayLike, R: ArrayLike) -> dict[str, Any]:
        if dt is not None and getattr(self._model, "dt", None) is None:
            kind = type(self._model).__name__
            raise InputError(
                f"dt is for a ContinuousModel or continuous=True, but this is a discrete {kind}."
            )
        if C is not None and isinstance(self._model, NonlinearModel):
            raise InputError("C is for a linear model. Give the step its own h, or pass what changes as u.")
        changes = {name: as_tensor(name, x) for name, x in {"C": C, "R": R}.items() if x is not None}
        return changes if dt is None else changes | {"dt": read_intervals(dt)}

    def _read(
        self, y: ArrayLike, u: ArrayLike, changes: dict[str, Any]
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """y, u, and any sensors that R switches off."""
        model, k = self._model, 0 if self._stream is None else self._stream.steps
        if self._varies:
            model._require_reach(k)
        C = changes.get("C")
        sensors = model.sensors if C is None else C.shape[-2] if C.ndim > 1 else model.states
        y = _one_step("y", y, None if "h" in changes else sensors)
        off = None
        if "R" in changes:
            variances = changes["R"] if changes["R"].ndim < 2 else changes["R"].diagonal(dim1=-2, dim2=-1)
            off = ~(variances < torch.finfo(variances.dtype).max / 2).to(y.device)
            if off.ndim and off.shape[-1] != y.shape[-1]:
                raise InputError(f"R must be that of y's {y.shape[-1]} sensors, but is of {off.shape[-1]}.")
            y, off = (torch.where(off, torch.nan, y), off) if off.any() else (y, None)
        elif self._has_sensors_off:
            y = without_sensors_off(model, y.unsqueeze(-2), slice(k, k + 1)).squeeze(-2)
            off = model._off[..., min(k, model._off.shape[-2] - 1), :]
        if u is None and not model.inputs:
            return y, None, off
        inputs = None if isinstance(model, NonlinearModel) else model.inputs
        u = read_inputs(u if u is None or inputs == 0 else _one_step("u", u, inputs).unsqueeze(-2), inputs, 1)
        assert u is not None
        return y, u.squeeze(-2), off

    def __repr__(self) -> str:
        steps = 0 if self._stream is None else self._stream.steps + self._quick.taken
        return f"OnlineFilter after {counted(steps, 'step')}, of a {self._model._headline()}"


def _one_step(name: str, values: ArrayLike, size: int | None) -> Tensor:
    tensor = as_tensor(name, values)
    tensor = tensor if tensor.ndim else tensor.unsqueeze(0)
    if size is not None and tensor.shape[-1] != size:
        raise InputError(
            f"{name} must hold one step, with shape (..., {size}), but has {tuple(tensor.shape)}."
        )
    return tensor
