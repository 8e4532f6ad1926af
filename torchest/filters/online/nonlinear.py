"""Feeds a nonlinear model's online filter, with the same step that filters a whole record."""

import copy
from typing import Any

import torch
from torch import Tensor

from torchest.engine.functions import differentiation
from torchest.engine.program import evaluate
from torchest.engine.protocol import Changing
from torchest.engine.stepper import run_step
from torchest.errors import InputError
from torchest.filters.gate import Gate, Gated
from torchest.filters.nonlinear.driver import Checked, estimated, results_of, warn_of_rounding
from torchest.filters.nonlinear.gaussian_filter import GaussianFilter
from torchest.filters.nonlinear.inputs import NonlinearInputs, data_of, prepare_nonlinear, with_functions
from torchest.filters.nonlinear.options import FilterOptions
from torchest.filters.online.gate import GateMemory, judge
from torchest.filters.online.linear import for_one_step, require_batch
from torchest.linalg.layout import Shape
from torchest.linalg.timeline import window
from torchest.models.gaussian import Gaussian
from torchest.models.linear import LinearModel
from torchest.models.nonlinear import NonlinearModel
from torchest.models.nonlinear_layout import require_countable
from torchest.models.validation.arrays import follow
from torchest.models.validation.covariances import is_singular
from torchest.models.validation.measurements import Measurements, matrices_like


class NonlinearStream:
    """`advance` gives a new stream, so a step that is refused or only tried changes nothing."""

    def __init__(
        self,
        model: NonlinearModel,
        batch: Shape,
        like: Tensor,
        inputs: int | None,
        options: FilterOptions,
        gate: Gate | None = None,
    ) -> None:
        self.model, self.like, self.inputs, self.steps = model, like.new_empty(0), inputs, 0
        points, walk = options.read(model)
        no_data = Measurements(like.new_zeros(1, model.sensors), None, None, None, batch)
        problem, self.filter = (
            prepare_nonlinear(model, no_data, walk, tried=False),
            Checked(GaussianFilter(points)),
        )
        self.layout, self.at = problem.layout, problem.at
        self.state = evaluate(self.filter.init, self.at)
        self.total = like.new_zeros(self.layout.batch, dtype=torch.float32 if like.is_mps else torch.float64)
        self.warned = torch.zeros_like(self.total, dtype=torch.bool)
        self.bias: Gaussian | None = None
        self.gate, self.memory = gate, GateMemory(None, None, {})
        self.outliers: Tensor | None = None

    @property
    def log_likelihood(self) -> Tensor:
        return self.follow(self.total).clone()

    def follow(self, values: Tensor) -> Tensor:
        return follow(values, self.like)

    def advance(
        self, y: Tensor, u: Tensor | None, changes: dict[str, Any]
    ) -> "tuple[NonlinearStream, Gaussian, Gaussian]":
        """y `(..., m)` has NaN for gaps and no infinity. `changes` may hold R."""
        if (inputs := None if u is None else u.shape[-1]) != self.inputs:
            raise InputError(
                f"u had {self.inputs or 0} entries at the first step, but now has {inputs or 0}."
            )
        require_countable(self.steps + 1, y)
        stream, batch, gaps = copy.copy(self), self.layout.batch, y.isnan()
        record = Measurements(
            y.masked_fill(gaps, 0)[..., None, :],
            u if u is None else u[..., None, :],
            ~gaps[..., None, :],
            None,
            batch,
        )
        data = dict(zip(("y", "observed", "u"), data_of(self.model, record, self.layout), strict=True))
        at = window(self.at, self.steps, self.steps + 1)._replace(
            **data, k=y.new_full((1, 1, 1, 1), self.steps)
        )
        with differentiation():
            if at.f is None:
                at = with_functions(self.model, at, self.filter.inner.points is None)  # type: ignore[attr-defined]
                stream.at = self.at._replace(f=at.f, h=at.h, G=at.G)
            at = at._replace(**self._own_noise(changes["R"])) if "R" in changes else at
            stream.state, found = stream._gated_step(at)
        innovation, state, *bias = (
            Gaussian(self._in_batch(found[name]).squeeze(-1), self._in_batch(found[f"{name}_cov"]))
            for name in estimated(at)
        )
        stream.total, stream.steps = self.total + found["log_likelihood"].reshape(batch), self.steps + 1
        stream.bias = bias[0] if bias else None
        if found["faults"][1:].any():
            rounded, close = (found["faults"][1:] > 0).reshape(2, *batch) & ~self.warned
            warn_of_rounding(rounded, close, self.like.dtype)
            stream.warned = self.warned | rounded | close
        return stream, state, Gaussian(innovation.mean.masked_fill(gaps, torch.nan), innovation.cov)

    def _gated_step(self, at: NonlinearInputs) -> tuple[Any, dict[str, Tensor]]:
        if self.gate is None:
            return run_step(self.filter, self.state, at, results_of(at))
        prediction, *rest = self.state
        self.memory, outliers, _, prior = judge(
            Gated(self.filter.inner, self.gate, at.dtype), prediction, self.memory, at
        )
        self.outliers, start = self._in_batch(outliers).squeeze(-1), (prior or prediction, *rest)
        state, found = run_step(
            self.filter, start, at._replace(observed=at.observed & ~outliers), results_of(at)
        )
        if outliers.any():
            found["innovation"] = run_step(self.filter, start, at, results_of(at))[1]["innovation"]
        return state, found

    def _in_batch(self, values: Tensor) -> Tensor:
        """A copy, since the state may hold the same values."""
        return values[:, :, 0].permute(2, 0, 1).reshape(*self.layout.batch, *values.shape[:2]).clone()

    def _own_noise(self, R: Tensor) -> dict[str, Any]:
        """A step's own R, checked beside Q and S."""
        given, sensors = matrices_like(self.model, self.like), self.model.sensors
        now = {
            name: x[..., min(self.steps, x.shape[-3] - 1), :, :] for name, x in given.items() if name in "QS"
        }
        checked = LinearModel(
            A=0, C=self.like.new_zeros(sensors, self.model.noises), **now, R=for_one_step(R, sensors)
        )
        R = matrices_like(checked, self.like)["R"]
        require_batch({"R": tuple(R.shape[:-3])}, self.layout.batch)
        return {
            "R": Changing(self.layout.pack_matrices(R)),
            "noise_free": R.dtype if is_singular(R) else None,
        }
