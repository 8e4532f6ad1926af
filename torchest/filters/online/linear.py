"""Feeds a linear model's online filter: each step's matrices, and the operating point."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.filters.gate import Gate
from torchest.filters.linear.precision import warn_if_ill_conditioned, warn_of_coarse_data
from torchest.filters.linear.preparation import OVERWHELMING
from torchest.filters.linear.problem import pack_prior, pack_system, stack_signal
from torchest.filters.online.forms import (
    Dynamics,
    Form,
    Reading,
    first_form,
)
from torchest.filters.online.gate import GateMemory, judge_linear
from torchest.linalg.layout import Layout, Shape
from torchest.linalg.small import precise, product
from torchest.linalg.timeline import map_tensors
from torchest.models.continuous import ContinuousModel, as_linear
from torchest.models.discretize import sample
from torchest.models.gaussian import Gaussian
from torchest.models.linear import LinearModel, prior_of
from torchest.models.validation.arrays import common_batch, follow
from torchest.models.validation.matrices import PerStep, over_time
from torchest.models.validation.measurements import matrices_like, split_gaps

_LOOK_EVERY = 8


class LinearStream:
    """`advance` gives a new stream, so a step that is refused or only tried changes nothing."""

    def __init__(
        self, model: LinearModel | ContinuousModel, batch: Shape, like: Tensor, gate: Gate | None = None
    ) -> None:
        self.model, self.like, self.layout = model, like.new_empty(0), Layout(batch, batch)
        self.steps, wide = 0, precise(self.like)
        discrete = as_linear(model, "OnlineFilter")
        self.matrices = matrices_like(discrete, wide, like.dtype)
        self.constant = None if discrete._lengths() else self._pack(self.matrices)
        prior = prior_of(discrete, wide)
        self.form = first_form(pack_prior(prior, self.layout), self._dynamics({}), self.layout.groups)
        self.steady = prior.steady
        self.shift: Tensor | None = None
        self.redo: tuple | None = None
        self.gate, self.memory = gate, GateMemory()
        self.outliers: Tensor | None = None
        self.flagged = torch.zeros(2, *batch, dtype=torch.bool, device=wide.device)

    @property
    def log_likelihood(self) -> Tensor:
        total = self.layout.unpack_numbers(self.form.log_likelihood)
        return follow(total.masked_fill(self.flagged[1], -torch.inf), self.like)

    def follow(self, values: Tensor) -> Tensor:
        like = self.flagged
        return (
            values
            if values.dtype == torch.float64 and values.device == like.device
            else values.to(like.device).double()
        )

    def advance(
        self, y: Tensor, u: Tensor | None, changes: dict[str, Any]
    ) -> "tuple[LinearStream, Gaussian, Gaussian]":
        """y `(..., m)` and u `(..., q)` have NaN for gaps and no infinity. `changes` may hold dt, C and R."""
        stream = copy.copy(self)
        if "dt" in changes and self.redo is not None:
            # The last step predicted this one over the model's own dt, so it is taken again.
            previous, *earlier, own = self.redo
            stream = copy.copy(previous)
            stream._step(*earlier, own | {"dt": changes["dt"]})
        changes = {name: value for name, value in changes.items() if name != "dt"}
        before = copy.copy(stream)
        estimates = stream._step(y, u, changes)
        if isinstance(self.model, ContinuousModel):
            before.redo, stream.redo = (
                None,
                (
                    before,
                    y.clone(),
                    map_tensors(Tensor.clone, u),
                    {name: x.clone() for name, x in changes.items()},
                ),
            )
        return stream, *estimates

    def _step(self, y: Tensor, u: Tensor | None, changes: dict[str, Any]) -> tuple[Gaussian, Gaussian]:
        layout, dynamics, form = self.layout, self._dynamics(changes), self.form
        y, observed, _ = split_gaps(y.unsqueeze(-2))
        if observed is not None:
            system = dynamics.system._replace(observed=layout.pack_matrices(observed.unsqueeze(-1)))
            dynamics = dynamics._replace(system=system)
        u = None if u is None else u.unsqueeze(-2)
        signal = layout.pack_vectors(stack_signal(dynamics.inputs, y, u))
        if self.steady is not None and u is not None:
            self.shift, self.steady = layout.pack_vectors((self.steady @ u.mT).mT), None
        if self.shift is not None:
            form = form.shifted(self._shift_at_start(form, dynamics, signal, self.shift))
        if self.gate is None:
            self.form, reading = form.step(dynamics, signal, self.like.dtype)
        else:
            sensors = tuple(changes["C"].flatten().bool().tolist()) if "C" in changes else ()
            self.form, reading = self._gated_step(form, dynamics, signal, sensors)
        self.steps += 1
        self._warn(reading, signal)
        state, innovation = (
            Gaussian(
                follow(layout.unpack_vectors(mean)[..., 0, :], self.like),
                layout.unpack_covariances(follow(cov, self.like), 1)[..., 0, :, :],
            )
            for mean, cov in reading[:2]
        )
        if observed is not None:
            innovation = Gaussian(
                innovation.mean.masked_fill(~observed[..., 0, :].to(self.like.device), torch.nan),
                innovation.cov,
            )
        return state, innovation

    def _gated_step(
        self, form: Form, dynamics: Dynamics, signal: Tensor, sensors: tuple
    ) -> tuple[Form, Reading]:
        assert self.gate is not None
        system, dtype = dynamics.system, self.like.dtype
        following, trial = form.step(dynamics, signal, dtype)
        exact = None if trial.ill_conditioned is None else trial.innovation
        self.memory, outliers, restarted, prior = judge_linear(
            self.gate, form.moments(), self.memory, system, signal, exact, sensors
        )
        self.outliers = self.layout.unpack_vectors(outliers)[..., 0, :].to(self.like.device)
        if prior is None and not outliers.any():
            return following, trial
        if prior is not None:
            form = form.restarted(restarted, prior)
            trial = form.step(dynamics, signal, dtype)[1]
        observed = ~outliers if system.observed is None else system.observed & ~outliers
        signal = torch.cat([signal[: len(outliers)].masked_fill(outliers, 0), signal[len(outliers) :]])
        following, reading = form.step(
            dynamics._replace(system=system._replace(observed=observed)), signal, dtype
        )
        return following, reading._replace(innovation=trial.innovation)

    def _pack(self, matrices: Mapping[str, Tensor]) -> Dynamics:
        return Dynamics(
            *pack_system(matrices, None, self.layout), {x: matrices[x] for x in "BD" if x in matrices}
        )

    def _dynamics(self, changes: dict[str, Any]) -> Dynamics:
        if self.constant is not None and not changes:
            return self.constant
        now = {
            name: x[..., min(self.steps, x.shape[-3] - 1), None, :, :] for name, x in self.matrices.items()
        }
        if "dt" in changes:
            model = self.model
            sampled = sample(
                follow(over_time(model.A)[..., 0, :, :], now["C"]),
                model.G,
                model.Q,
                model.B,
                changes["dt"][..., None],
            )
            now |= {name: over_time(x) for name, x in zip("AQB", sampled, strict=True) if x is not None}
        if sensors := {name: changes[name] for name in "CR" if name in changes}:
            if "R" in sensors:
                C = sensors.get("C", now["C"])
                sensors["R"] = for_one_step(sensors["R"], C.shape[-2] if C.ndim > 1 else self.model.states)
            checked = LinearModel(**{name: x.squeeze(-3) for name, x in now.items()} | sensors)
            now = matrices_like(checked, now["C"], self.like.dtype)
        batches = {name: tuple(x.shape[:-3]) for name, x in now.items()}
        require_batch(batches, self.layout.batch)
        return self._pack(now)

    def _shift_at_start(self, form: Form, dynamics: Dynamics, signal: Tensor, shift: Tensor) -> Tensor:
        """As `at_operating_point` decides it for a whole record, at each series' first measurement."""
        with torch.no_grad():
            at_rest, moved = (
                x.step(dynamics, signal, self.like.dtype)[0].log_likelihood
                for x in (form, form.shifted(shift))
            )
        observed = dynamics.system.observed
        waiting = (
            None if observed is None else product(dynamics.system.A, shift) * ~observed.any(0, keepdim=True)
        )
        self.shift = waiting if waiting is not None and waiting.any() else None
        return shift * (moved - at_rest > OVERWHELMING)

    def _warn(self, reading: Reading, signal: Tensor) -> None:
        if self.steps % _LOOK_EVERY == 0 and reading.ill_conditioned is None:
            size = signal[: len(reading.innovation.mean)].square() / reading.innovation.variance
            warn_of_coarse_data(size.detach(), self.like.dtype)
        if reading.ill_conditioned is not None and reading.contradicted is not None:
            finite = reading.filtered.mean.isfinite().all(0, keepdim=True)
            marks = torch.stack(
                [
                    self.layout.unpack_numbers(x & finite)
                    for x in (reading.ill_conditioned, reading.contradicted)
                ]
            )
            warn_if_ill_conditioned(*(marks & ~self.flagged))
            self.flagged = self.flagged | marks


def for_one_step(R: Tensor, sensors: int) -> PerStep:
    """Unlike a constant R, this may switch off every sensor."""
    R = R.expand(sensors) if R.ndim == 0 else R
    return PerStep((R.diag_embed() if R.ndim == 1 else R).unsqueeze(-3))


def require_batch(shapes: Mapping[str, Shape], batch: Shape) -> None:
    if (
        any(shape != batch and shape for shape in shapes.values())
        and common_batch({**shapes, "the first step": batch}) != batch
    ):
        raise InputError(f"The first step fixed the batch shape {batch}, but now it is {shapes}.")
