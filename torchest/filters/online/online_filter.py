"""A filter that takes one measurement at a time."""

import math
from typing import Any

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.filters.failures import blank, flag_failures
from torchest.filters.online.linear import LinearStream, require_batch, resumed
from torchest.models.continuous import ContinuousModel
from torchest.models.discretize import read_intervals
from torchest.models.gaussian import Gaussian
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import ArrayLike, as_tensor, common_batch
from torchest.models.validation.measurements import (
    read_inputs,
    require_model,
    split_gaps,
    without_sensors_off,
)


class OnlineFilter:
    """DOC"""

    def __init__(self, model: LinearModel | ContinuousModel) -> None:
        if not isinstance(model, ContinuousModel):
            require_model(model, LinearModel, "OnlineFilter")
        self._model = model
        self._varies, self._has_sensors_off = bool(model._lengths()), hasattr(model, "_off")
        self._stream: Any = None
        self._failed: Tensor | None = None
        self._innovation: Gaussian | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_state" not in state:
            vars(self).update(state)
            return
        OnlineFilter.__init__(self, state["_model"])
        if (old := state["_state"]) is not None:
            self._stream = resumed(state["_model"], state["_steps"], old)
            self._failed = old.failed if old.failed.any() else None

    @property
    def failed(self) -> Tensor:
        """The series, in the batch shape, that have held an infinity or diverged so far."""
        if self._stream is None:
            return torch.zeros(self._model.batch_shape, dtype=torch.bool, device="cpu")
        nothing = torch.zeros(self._stream.layout.batch, dtype=torch.bool, device=self._stream.like.device)
        return nothing if self._failed is None else self._failed

    @property
    def innovation(self) -> Gaussian | None:
        """The last measurement less its prediction, `(..., m)`, with NaN at gaps. None before the first step."""
        return self._innovation

    @property
    def log_likelihood(self) -> Tensor:
        """Of the measurements so far, in the batch shape."""
        if self._stream is None:
            return self.failed.double()
        return blank(self._stream.log_likelihood, self.failed)

    def step(
        self,
        y: ArrayLike,
        u: ArrayLike = None,
        *,
        dt: ArrayLike = None,
        C: ArrayLike = None,
        R: ArrayLike = None,
    ) -> Gaussian:
        """The state `(..., n)` given y `(..., m)` and all before it. u `(..., q)` is this step's input.

        NaN marks a gap, and a number serves for one sensor or input. `dt` is the time since the last step, for
        a `ContinuousModel`. C `(..., m, n)` and R `(..., m, m)` replace the model's for this step, and may be of
        another number of sensors. A refused step changes nothing.
        """
        model, stream = self._model, self._stream
        changes = {} if dt is None and C is None and R is None else self._changes(dt, C, R)
        y, u = self._read(y, u, changes)
        batches = {"y": y.shape[:-1], "u": () if u is None else u.shape[:-1]}
        if stream is None:
            stream = LinearStream(model, common_batch(model._batches() | batches), y)
        require_batch(batches, stream.layout.batch)
        y, u, corrupt = stream.follow(y), None if u is None else stream.follow(u), None
        if not math.isfinite(y.detach().sum()) and (infinite := y.isinf()).any():
            _, _, corrupt = split_gaps(y.unsqueeze(-2))
            y = y.masked_fill(infinite, 0)
        self._stream, state, self._innovation = stream.advance(y, u, changes)
        if corrupt is None and self._failed is None and math.isfinite(state.mean.detach().sum()):
            return state
        failed = self.failed
        diverged = ~state.mean.isfinite().all(-1) & ~failed
        self._failed = failed | flag_failures(
            diverged, None if corrupt is None else corrupt.to(failed.device)
        )
        self._innovation = Gaussian(blank(self._innovation.mean, self._failed), self._innovation.cov)
        return Gaussian(blank(state.mean, self._failed), state.cov)

    def _changes(self, dt: ArrayLike, C: ArrayLike, R: ArrayLike) -> dict[str, Any]:
        if dt is not None and not isinstance(self._model, ContinuousModel):
            raise InputError(f"dt is for a ContinuousModel, but this is a {type(self._model).__name__}.")
        changes = {name: as_tensor(name, x) for name, x in {"C": C, "R": R}.items() if x is not None}
        return changes if dt is None else changes | {"dt": read_intervals(dt)}

    def _read(self, y: ArrayLike, u: ArrayLike, changes: dict[str, Any]) -> tuple[Tensor, Tensor | None]:
        model, k = self._model, 0 if self._stream is None else self._stream.steps
        if self._varies:
            model._require_reach(k)
        C = changes.get("C")
        y = _one_step("y", y, model.sensors if C is None else C.shape[-2] if C.ndim > 1 else model.states)
        if "R" not in changes and self._has_sensors_off:
            y = without_sensors_off(model, y.unsqueeze(-2), slice(k, k + 1)).squeeze(-2)
        elif "R" in changes:
            variances = changes["R"] if changes["R"].ndim < 2 else changes["R"].diagonal(dim1=-2, dim2=-1)
            if (off := ~(variances < torch.finfo(variances.dtype).max / 2)).any():
                y = torch.where(off.to(y.device), torch.nan, y)
        if u is None and not model.inputs:
            return y, None
        u = read_inputs(
            u if u is None or not model.inputs else _one_step("u", u, model.inputs).unsqueeze(-2),
            model.inputs,
            1,
        )
        assert u is not None
        return y, u.squeeze(-2)


def _one_step(name: str, values: ArrayLike, size: int) -> Tensor:
    tensor = as_tensor(name, values)
    tensor = tensor if tensor.ndim else tensor.unsqueeze(0)
    if tensor.shape[-1] != size:
        raise InputError(
            f"{name} must hold one step, with shape (..., {size}), but has {tuple(tensor.shape)}."
        )
    return tensor


class _State:
    """What release 0.1 pickled."""
