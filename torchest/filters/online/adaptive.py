"""Feeds the adaptive filter online, with the same step that filters a whole record."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchest.engine.program import evaluate, map_leaves
from torchest.engine.stepper import run_step
from torchest.errors import InputError
from torchest.filters.adaptive.diffuse import diffuse_start
from torchest.filters.adaptive.preparation import FAULTS, Adaptation, intensity_of, warn_of_faults
from torchest.filters.gate import Gated
from torchest.filters.kalman import Moments
from torchest.filters.linear.problem import pack_prior
from torchest.filters.linear.solution import Estimate
from torchest.filters.online.forms import Dynamics, Reading
from torchest.filters.online.linear import LinearStream
from torchest.linalg.layout import Shape
from torchest.linalg.small import precise
from torchest.linalg.timeline import window
from torchest.models.continuous import ContinuousModel, as_linear
from torchest.models.gaussian import Gaussian
from torchest.models.linear import LinearModel, prior_of
from torchest.models.validation.arrays import follow


@dataclass(frozen=True)
class AdaptiveForm:
    """`found` has the last step's outputs, and `warned` marks the `FAULTS` so far."""

    adaptation: Adaptation
    state: Any
    log_likelihood: Tensor
    warned: Tensor
    found: dict[str, Tensor]

    def shifted(self, shift: Tensor) -> "AdaptiveForm":
        return replace(self, state=map_leaves(lambda own: Moments(own.x + shift, own.P), self.state, Moments))

    def step(self, dynamics: Dynamics, signal: Tensor, dtype: torch.dtype) -> "tuple[AdaptiveForm, Reading]":
        at = self.adaptation.inputs(dynamics.system, dynamics.noise, signal)
        state, found = run_step(self.adaptation.filter, self.state, at, self.adaptation.wanted)
        filtered, innovation = (
            Estimate(found[name].expand(-1, -1, -1, signal.shape[-1]).clone(), found[f"{name}_cov"].clone())
            for name in ("filtered", "innovation")
        )
        total = self.log_likelihood + found["log_likelihood"]
        warned = self.warned | (torch.cat(torch.broadcast_tensors(*(found[name] for name in FAULTS))) > 0)
        noise = {name: x for name, x in found.items() if name in ("Q", "R", "outliers")}
        return AdaptiveForm(self.adaptation, state, total, warned, noise), Reading(filtered, innovation)


class AdaptiveStream(LinearStream):
    """Any gate is part of the adaptation's filter."""

    def __init__(
        self, model: LinearModel | ContinuousModel, batch: Shape, like: Tensor, adaptation: Adaptation
    ) -> None:
        wide = precise(like.new_empty(0))
        self.intensity: dict[str, Any] = {}
        super().__init__(model, batch, like)
        if isinstance(model, ContinuousModel):
            self.intensity = intensity_of(model, model.dt, self.layout, wide)
        prior = pack_prior(prior_of(as_linear(model, "OnlineFilter"), wide), self.layout)
        (P0, X, offset), (system, noise, _) = diffuse_start(prior, self.form.scale), self._dynamics({})
        at = adaptation.inputs(system, noise, wide.new_zeros(model.sensors, 1, 1, 1), (prior.mean, P0, X))
        warned = wide.new_zeros(len(FAULTS), 1, 1, self.layout.groups) > 0
        self.form: Any = AdaptiveForm(adaptation, evaluate(adaptation.filter.init, at), offset, warned, {})

    def noise(self, name: str) -> Tensor:
        """The latest Q or R."""
        return self.layout.unpack_covariances(follow(self.form.found[name], self.like), 1)[
            ..., 0, :, :
        ].clone()

    def _step(self, y: Tensor, u: Tensor | None, changes: dict[str, Any]) -> tuple[Gaussian, Gaussian]:
        if y.shape[-1] != self.model.sensors:
            raise InputError(
                f"With forgetting, each of the model's {self.model.sensors} sensors has its own variance, "
                "so a step cannot have another number of them. Give all, with NaN for the absent ones."
            )
        before, estimates = self.form.warned, super()._step(y, u, changes)
        if (new := self.form.warned & ~before).any():
            warn_of_faults(new.reshape(len(FAULTS), *self.layout.batch))
        if (marks := self.form.found.get("outliers")) is not None:
            marks = marks.expand(-1, -1, -1, self.layout.groups) > 0
            self.outliers = self.layout.unpack_vectors(marks)[..., 0, :].to(self.like.device)
        return estimates

    def _dynamics(self, changes: dict[str, Any]) -> Dynamics:
        dynamics = super()._dynamics(changes)
        if "dt" in changes:
            own = intensity_of(self.model, changes["dt"][..., None], self.layout, dynamics.system.A)  # type: ignore[arg-type]
        else:
            own = {name: window(x, self.steps, self.steps + 1) for name, x in self.intensity.items()}
        return dynamics._replace(noise={**dynamics.noise, **own})

    def _shift_at_start(self, form: Any, dynamics: Dynamics, signal: Tensor, shift: Tensor) -> Tensor:
        """Without the gate, which would leave out the very reading that decides."""
        if isinstance(filter := form.adaptation.filter, Gated):
            form = replace(
                form, adaptation=form.adaptation._replace(filter=filter.inner), state=form.state.first
            )
        return super()._shift_at_start(form, dynamics, signal, shift)
