"""Feeds a nonlinear model's online filter, with the same step that filters a whole record."""

import copy
from typing import Any

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.filters.nonlinear.driver import (
    Loop,
    lost_digits,
    native_loop,
    plant_of,
    warn_of_lost_digits,
)
from torchest.filters.nonlinear.gaussian_filter import (
    GaussianFilter,
    rounding_of_points,
    warn_of_close_points,
)
from torchest.filters.nonlinear.kalman_step import filter_step
from torchest.filters.nonlinear.linearized import Moment
from torchest.filters.nonlinear.options import FilterOptions
from torchest.filters.online.linear import for_one_step, require_batch
from torchest.linalg.compiled import compiles_natively
from torchest.linalg.jacobian import differentiation
from torchest.linalg.layout import Layout, Shape
from torchest.linalg.native.loop import signature_of
from torchest.linalg.small import diagonal
from torchest.linalg.timeline import TIME, Outputs, map_tensors, needs_gradient, window
from torchest.models.gaussian import Gaussian
from torchest.models.linear import LinearModel
from torchest.models.nonlinear import NonlinearModel
from torchest.models.nonlinear_layout import pack_columns, require_countable
from torchest.models.validation.arrays import follow
from torchest.models.validation.covariances import is_singular
from torchest.models.validation.measurements import Measurements, matrices_like


class NonlinearStream:
    """`advance` gives a new stream, so a step that is refused or only tried changes nothing."""

    def __init__(
        self, model: NonlinearModel, batch: Shape, like: Tensor, inputs: int | None, options: FilterOptions
    ) -> None:
        self.model, self.like, self.steps = model, like.new_empty(0), 0
        self.inputs, self.options, self.layout = inputs, options, Layout(batch, batch)
        self.filter: Any = None
        self.prediction: Any = None
        self.total = like.new_zeros(batch, dtype=torch.float32 if like.is_mps else torch.float64)
        self.warned = torch.zeros_like(self.total, dtype=torch.bool)
        self.noise = {name: x for name, x in matrices_like(model, like).items() if name in "QS"}
        self.bias: Gaussian | None = None
        self.variances: Tensor | None = None
        self.loops: dict[Any, Loop | None] = {}

    def _prepare(self, y: Tensor, u: Tensor | None) -> None:
        """This calls f and h, so it waits for a step: while a pickle loads, they may be incomplete."""
        u = None if u is None else u.unsqueeze(-2)
        first = Measurements(y.unsqueeze(-2), u, None, None, self.layout.batch)
        with differentiation():
            prepared = GaussianFilter.of(self.model, first, self.options)
            self.plant, self.trainable, self.traceable = plant_of(prepared.problem)
        self.filter, self.layout = prepared, prepared.problem.layout
        if self.steps == 0:
            self.prediction, self.total = prepared.start, self.total.expand(self.layout.batch)
            self.warned = self.warned.expand(self.layout.batch)

    def __copy__(self) -> "NonlinearStream":
        other = object.__new__(NonlinearStream)
        vars(other).update(vars(self))
        return other

    @property
    def log_likelihood(self) -> Tensor:
        return self.follow(self.total)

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
        if self.filter is None:
            self._prepare(y, u)
        stream, gaps = copy.copy(self), y.isnan()
        with differentiation():
            at, noise_free = self._moment(y.masked_fill(gaps, 0), ~gaps, u, changes)
            stream.prediction, (density, *outputs) = self._step(at, noise_free)
            innovation, state, *bias = (
                Gaussian(self._in_batch(mean).squeeze(-1), self._in_batch(cov))
                for mean, cov in zip(outputs[::2], outputs[1::2], strict=True)
            )
            stream.total, stream.steps = self.total + density.reshape(self.layout.batch), self.steps + 1
        stream.bias = bias[0] if bias else None
        stream._warn(at, noise_free, outputs[1::2], [(state.mean, state), (y, innovation)])
        return stream, state, Gaussian(innovation.mean.masked_fill(gaps, torch.nan), innovation.cov)

    def _in_batch(self, values: Tensor) -> Tensor:
        return values[:, :, 0].permute(2, 0, 1).reshape(*self.layout.batch, *values.shape[:TIME])

    def _moment(
        self, y: Tensor, observed: Tensor, u: Tensor | None, changes: dict[str, Any]
    ) -> tuple[Moment, bool]:
        """This step's data, and whether its R is singular."""
        model: Any = self.model
        layout, k = self.layout, self.steps
        require_countable(k + 1, y)
        y = y if model.v_mean is None else y - self.follow(model.v_mean)
        y, observed, u = map_tensors(lambda x: pack_columns(layout, x.unsqueeze(-2)), (y, observed, u))
        at = window(self.filter.problem.moments, k, k + 1)
        at, noise_free = (
            at._replace(y=y, observed=observed, u=u, k=y.new_full((1, 1, 1, 1), k)),
            self.plant.noise_free,
        )
        if "R" in changes:
            now = {name: x[..., min(k, x.shape[-3] - 1), :, :] for name, x in self.noise.items()}
            C = y.new_zeros(model.sensors, model.noises)
            model = LinearModel(A=0, C=C, **now, R=for_one_step(changes["R"], model.sensors))
            R = matrices_like(model, self.like)["R"]
            require_batch({"R": tuple(R.shape[:-3])}, layout.batch)
            packed = layout.pack_matrices(R)
            at, noise_free = at._replace(R=packed, variances=diagonal(packed)), is_singular(R)
        return at, noise_free

    def _step(self, at: Moment, noise_free: bool) -> tuple[Any, Outputs]:
        plant, how, prediction = self.plant._replace(noise_free=noise_free), self.filter.how, self.prediction
        plain = self.traceable and not (self.trainable or needs_gradient(prediction, at, how))
        if plain and compiles_natively(self.like):
            if (key := (signature_of(at), noise_free)) not in self.loops:
                self.loops[key] = native_loop(filter_step, prediction, at, plant, how)
            if (loop := self.loops[key]) is not None:
                return loop(prediction, at, 1)
        following, outputs = filter_step(prediction, map_tensors(lambda x: x.squeeze(TIME), at), plant, how)
        return following, tuple(values.unsqueeze(TIME) for values in outputs)

    @torch.no_grad()
    def _warn(
        self, at: Moment, noise_free: bool, covs: list[Tensor], sized: list[tuple[Tensor, Gaussian]]
    ) -> None:
        """Once for each series."""
        innovation, *estimates = map(diagonal, covs)
        before, self.variances = self.variances, torch.cat(estimates)
        if before is not None and not noise_free:
            both = torch.cat([before, self.variances], TIME)
            if (rough := lost_digits(innovation, at.variances, both)).any():
                rough = rough.reshape(self.layout.batch)
                warn_of_lost_digits(rough & ~self.warned, self.like.dtype)
                self.warned = self.warned | rough
        if (points := self.filter.how.points) is not None and (
            close := rounding_of_points(points, sized)
        ) is not None:
            warn_of_close_points(close & ~self.warned)
            self.warned = self.warned | close
