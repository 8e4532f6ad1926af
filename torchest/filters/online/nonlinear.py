"""Feeds a nonlinear model's online filter, with the same step that filters a whole record."""

import copy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.engine.functions import differentiation
from torchest.engine.matrix import Matrix, identity, placed, zeros_like
from torchest.engine.program import evaluate, map_leaves
from torchest.engine.protocol import Changing, Filter
from torchest.engine.stepper import run_step
from torchest.errors import InputError
from torchest.filters.gate import Gate, Gated
from torchest.filters.kalman import Affine, Moments, Updated
from torchest.filters.nonlinear.consistency import warn_of_inconsistency
from torchest.filters.nonlinear.driver import Checked, estimated, results_of, warn_of_rounding
from torchest.filters.nonlinear.gaussian_filter import GaussianFilter
from torchest.filters.nonlinear.inputs import (
    NonlinearInputs,
    data_of,
    prepare_nonlinear,
    turns_of,
    with_functions,
)
from torchest.filters.nonlinear.options import FilterOptions
from torchest.filters.online.gate import GateMemory, judge
from torchest.filters.online.linear import for_one_step, require_batch
from torchest.linalg.layout import Shape
from torchest.linalg.timeline import window
from torchest.models.gaussian import Gaussian
from torchest.models.linear import LinearModel
from torchest.models.nonlinear import NonlinearModel
from torchest.models.nonlinear_layout import pack_columns, require_countable
from torchest.models.nonlinear_substeps import Interval, run_in_substeps
from torchest.models.validation.arrays import follow
from torchest.models.validation.covariances import is_singular
from torchest.models.validation.measurements import Measurements, matrices_like


def own_sensors(model: Any, h: Any, R: Any, angles: Any) -> dict[str, Any]:
    """What a step with its own h changes, besides R."""
    if not isinstance(model, NonlinearModel):
        raise InputError("h and angles are for a nonlinear model. Give a linear model's step its own C.")
    if h is None or R is None:
        raise InputError("A step with sensors of its own needs both h and R.")
    if angles is None and model.angles:
        raise InputError("The model has angles, so say which entries of this h are: angles=[...], or [].")
    if model.S is not None:
        raise InputError("A step cannot have its own h, since the model's S is of the model's own sensors.")
    return {"h": h, "angles": angles}


@dataclass(frozen=True)
class _AtSample(GaussianFilter):
    """If it `waits`, no time passes after the update.

    Further rows of `observed` stand for sensors that the gate remembers, and that this step does not bring.
    """

    waits: bool = False

    def observe(self, prior: Moments, at: NonlinearInputs) -> tuple[Affine, Matrix]:
        size, rows = at.y.rows, at.observed.rows
        (value, C, R, _), innovation = super().observe(prior, at._replace(observed=at.observed[:size]))
        value, C, innovation = (placed(x, 0, 0, (rows, x.shape[1])) for x in (value, C, innovation))
        if rows > size:
            R = placed(R, 0, 0, (rows, rows)) + placed(identity(rows - size, R), size, size, (rows, rows))
        return Affine(value, C, R), innovation

    def propagate(self, step: Updated, at: NonlinearInputs) -> Affine:
        if self.waits:
            return Affine(step.x, identity(step.x.rows, step.x), zeros_like(step.P))
        return super().propagate(step, at)


@dataclass(frozen=True)
class _Between(Filter):
    """A continuous model's time update alone, of each estimate in the state."""

    inner: GaussianFilter

    def predict(self, updated: Any, at: NonlinearInputs) -> Any:
        return map_leaves(lambda estimate: self.inner.predict(estimate, at), updated, Moments)


class NonlinearStream:
    """`advance` gives a new stream, so a step that is refused or only tried changes nothing.

    A continuous model's state waits at the last sample, with its input `held`, until the next one gives dt.
    """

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
        problem, self.gaussian = prepare_nonlinear(model, no_data, walk, tried=False), GaussianFilter(points)
        self.layout, self.filter = problem.layout, Checked(_AtSample(points, model.continuous))
        self.at = problem.at._replace(interval=None)
        self.state = evaluate(self.filter.init, self.at)
        self.total = like.new_zeros(self.layout.batch, dtype=torch.float32 if like.is_mps else torch.float64)
        self.warned = torch.zeros_like(self.total, dtype=torch.bool)
        self.inconsistent = torch.zeros_like(self.warned)
        self.bias: Gaussian | None = None
        self.gate, self.memory = gate, GateMemory()
        self.outliers: Tensor | None = None
        self.held: Tensor | None = None

    @property
    def log_likelihood(self) -> Tensor:
        return self.follow(self.total).clone()

    def follow(self, values: Tensor) -> Tensor:
        return follow(values, self.like)

    def advance(
        self, y: Tensor, u: Tensor | None, changes: dict[str, Any]
    ) -> "tuple[NonlinearStream, Gaussian, Gaussian]":
        """y `(..., m)` has NaN for gaps and no infinity. `changes` may hold R, dt, h and angles."""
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
        model = self._with_own_sensors(y.shape[-1], changes) if "h" in changes else self.model
        data = dict(zip(("y", "observed", "u"), data_of(model, record, self.layout), strict=True))
        at = window(self.at, self.steps, self.steps + 1)._replace(
            **data, k=y.new_full((1, 1, 1, 1), self.steps)
        )
        with differentiation():
            if "h" in changes:
                # It is tried at the estimate, since it may not be regular at the start.
                own = at._replace(x0=self.state[0].x.nan_to_num(0), turn=turns_of(model, y))
                at = with_functions(model, own, self.gaussian.points is None)._replace(x0=at.x0)
            elif at.f is None:
                at = with_functions(model, at, self.gaussian.points is None)
                stream.at = self.at._replace(f=at.f, h=at.h, G=at.G)
            at = at._replace(**self._own_noise(changes["R"], model.sensors)) if "R" in changes else at
            if model.continuous:
                stream.held = u if u is None else u.clone()
                if self.steps:
                    stream._cross_interval(at, self.held, changes.get("dt"))
            found = stream._step(at, ("h", model.sensors) if "h" in changes else ())
        innovation, state, *bias = (
            Gaussian(self._in_batch(found[name]).squeeze(-1), self._in_batch(found[f"{name}_cov"]))
            for name in estimated(at)
        )
        stream.total, stream.steps = self.total + found["log_likelihood"].reshape(batch), self.steps + 1
        stream.bias = bias[0] if bias else None
        if found["faults"][1:].any():
            rounded, close, inconsistent = (found["faults"][1:] > 0).reshape(3, *batch)
            warn_of_rounding(rounded & ~self.warned, close & ~self.warned, self.like.dtype)
            warn_of_inconsistency(inconsistent & ~self.inconsistent)
            stream.warned, stream.inconsistent = (
                self.warned | rounded | close,
                self.inconsistent | inconsistent,
            )
        return stream, state, Gaussian(innovation.mean.masked_fill(gaps, torch.nan), innovation.cov)

    def _step(self, at: NonlinearInputs, sensors: tuple) -> dict[str, Tensor]:
        """`sensors` is () for the model's. A step's own count only in the test of all sensors together."""
        (prior, variances, evidence), used = self.state, at.observed
        if self.gate is not None:
            prior, used = self._judged(prior, at, sensors)
        sums = pad(evidence[:1], (0, 0, 0, 0, 0, 0, 0, len(at.y))) if sensors else evidence
        start = prior, variances, sums
        (prior, variances, sums), found = run_step(
            self.filter, start, at._replace(observed=used), results_of(at)
        )
        if sensors:
            sums = torch.cat([sums[:1], evidence[1:].expand(-1, *sums.shape[1:])])
        self.state = prior, variances, sums
        if self.outliers is not None and self.outliers.any():
            found["innovation"] = run_step(self.filter, start, at, results_of(at))[1]["innovation"]
        return found

    def _judged(self, prediction: Moments, at: NonlinearInputs, sensors: tuple) -> tuple[Moments, Tensor]:
        """The prediction to go on from, and the readings to use."""
        assert self.gate is not None
        others = sum(len(own) for key, own in self.memory.counts.items() if key != sensors)
        gate = self.gate if len(self.gate.instruments) == len(at.y) else self.gate._replace(instruments=())
        padded = at._replace(observed=pad(at.observed, (0, 0, 0, 0, 0, 0, 0, others)))
        verdict = judge(Gated(self.filter.inner, gate, at.dtype), prediction, self.memory, padded, sensors)
        self.memory, self.outliers = verdict.memory, self._in_batch(verdict.outliers).squeeze(-1)
        return verdict.prior or prediction, at.observed & ~verdict.outliers

    def _with_own_sensors(self, sensors: int, changes: dict[str, Any]) -> NonlinearModel:
        """Its R only gives the number of sensors."""
        return self.model.replace(h=changes["h"], angles=changes["angles"], R=[1] * sensors, v_mean=None)

    def _cross_interval(self, now: NonlinearInputs, u: Tensor | None, dt: Tensor | None) -> None:
        """Move a continuous model's estimate, and any second one of the gate, on from the last sample."""
        if dt is None:
            dt = torch.atleast_1d(self.model.dt)
            dt = dt[..., min(self.steps, dt.shape[-1]) - 1]
        require_batch({"dt": tuple(dt.shape)}, self.layout.batch)
        at = window(self.at, self.steps - 1, self.steps)._replace(
            f=now.f,
            h=None,
            G=now.G,
            u=None if u is None else pack_columns(self.layout, u.unsqueeze(-2)),
            k=now.k - 1,
            interval=Interval(pack_columns(self.layout, self.follow(dt)[..., None, None])),
        )
        estimates = self.state[0], self.memory.second
        (first, second), _ = run_step(_Between(self.gaussian), estimates, at, (), run_in_substeps)
        self.state, self.memory = (first, *self.state[1:]), self.memory._replace(second=second)

    def _in_batch(self, values: Tensor) -> Tensor:
        """A copy, since the state may hold the same values."""
        return values[:, :, 0].permute(2, 0, 1).reshape(*self.layout.batch, *values.shape[:2]).clone()

    def _own_noise(self, R: Tensor, sensors: int) -> dict[str, Any]:
        """A step's own R, checked beside Q and S."""
        given = matrices_like(self.model, self.like)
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
