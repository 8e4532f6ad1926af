"""Simulated runs of a scenario. Run i is the same whatever range it is drawn in."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchest as te
from torchest.errors import InputError
from torchest.models.simulation.sampling import Sampler
from torchest.models.simulation.simulate import draw
from torchest.models.simulation.stream import uniform_draws
from torchest.models.validation.matrices import multiply, over_time
from torchest.runner.config.keys import number
from torchest.runner.config.settings import Settings
from torchest.runner.hardware import Hardware
from torchest.runner.scenario import values
from torchest.runner.scenario.contamination import Contamination, response_to
from torchest.runner.scenario.system import System

_GAP_STREAM, _SPIKE_STREAM = 1, 2


@dataclass(frozen=True)
class Sample:
    """y (runs, T, m), and the true path (runs, T, size) of each quantity.

    `lost` (runs,) marks the runs whose truth left the finite numbers.
    """

    y: Tensor
    truth: dict[str, Tensor]
    lost: Tensor


class Simulator:
    def __init__(self, settings: Settings, system: System, steps: int, seed: int, hardware: Hardware) -> None:
        self.settings, self.system = settings, system
        self.steps, self.seed, self.hardware = steps, seed, hardware
        self.u = hardware.tensor_or_none(values.signal(settings, "u", self.steps))
        self.bias = hardware.tensor_or_none(values.signal(settings, "bias", self.steps))
        self.missing = self._share("missing", 0.0)
        self.spike_rate = self._share("spike_rate", 1.0)
        self.outages = self._outages()
        self.contamination = Contamination(settings, system, steps, self.bias)
        if self.u is None and getattr(self.system.model, "B", None) is not None:
            raise InputError(
                "model.u is needed to simulate a model with inputs. Try model.u=1, or model.u=[1,0]."
            )
        if self.spike_rate == 0 or self.missing == 1:
            raise InputError("noise.spike_rate must be above 0, and noise.missing below 1.")
        if self.spike_rate < 1 and not isinstance(self.system.model, te.LinearModel):
            raise InputError(f"{settings.key('spike_rate')} needs a linear model.")

    @property
    def is_gaussian_and_complete(self) -> bool:
        return self.spike_rate == 1 and self.missing == 0 and not self.outages and not self.contamination

    def draw(self, runs: range) -> Sample:
        like = torch.empty(0, device=self.hardware.device, dtype=self.hardware.dtype)
        sampler = Sampler(runs, self.seed, like, paired=bool(self.system.drawn))
        with self.settings.blamed("model"):
            drawn = draw(self.system.model, self.steps, self.u, self.bias, sampler)
        x, y, w, v = drawn.x, drawn.y, drawn.w, drawn.v
        if self.spike_rate < 1:
            x, y, w, v = self._with_spikes(drawn, runs)
        if self.contamination:
            errors = self.contamination.errors_of(v, lambda stream, width: self._uniform(stream, runs, width))
            y, v = y + errors, v + errors
            if (response := self.contamination.response_to_jumps(y)) is not None:
                x, y = x + response.x, y + response.y
        if self.missing or self.outages:
            y = y.masked_fill(self._gaps(runs, y.shape[-1]), torch.nan)
        truth = {"state": x, "process_noise": w, "measurement_noise": v}
        if self.bias is not None:
            truth["bias"] = self.bias.expand(len(runs), -1, -1)
        lost = torch.stack([~path.sum((-2, -1)).isfinite() for path in truth.values()]).any(0)
        return Sample(y, truth, lost)

    def _with_spikes(self, drawn: Any, runs: range) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Silence w at most steps and scale it up at the rest, which leaves Q, R and S as they were."""
        model = self.system.model
        spikes = self._uniform(_SPIKE_STREAM, runs, 1) < self.spike_rate
        w = drawn.w * spikes / self.spike_rate**0.5
        # By linearity, add the noise-free response to the change in w. Through S, v follows w.
        change, v = w - drawn.w, drawn.v
        if model.S is not None:
            Q, S = over_time(model.Q), over_time(model.S)
            variance = Q.diagonal(dim1=-2, dim2=-1)[..., None, :]
            unit = torch.where(variance > 0, variance.rsqrt(), 0)
            coupling = (S.mT * unit) @ torch.linalg.pinv(Q * unit * unit.mT, hermitian=True) * unit
            v = v + multiply(coupling.to(w), change)
        response = response_to(multiply(over_time(model.G).to(w), change), model)
        return drawn.x + response.x, drawn.y + response.y + (v - drawn.v), w, v

    def _gaps(self, runs: range, sensors: int) -> Tensor:
        gaps = self._uniform(_GAP_STREAM, runs, sensors) < self.missing
        for start, stop in self.outages:
            gaps[:, start:stop] = True
        return gaps

    def _uniform(self, stream: int, runs: range, width: int) -> Tensor:
        drawn = uniform_draws([self.seed, stream], runs, (self.steps, width), self.hardware.device)
        return drawn.to(self.hardware.dtype).to(self.hardware.device)

    def _share(self, name: str, default: float) -> float:
        key = self.settings.key(name)
        share = number(self.settings.get(name, default), key)
        if not 0 <= share <= 1:
            raise InputError(f"{key} must be a share between 0 and 1, got {share}.")
        return share

    def _outages(self) -> list[tuple[int, int]]:
        given, key = self.settings.get("outages"), self.settings.key("outages")
        if not given:
            return []
        spans = np.atleast_2d(values.numbers(given, key))
        if spans.shape[1:] != (2,) or not all(0 <= start < stop < np.inf for start, stop in spans):
            raise InputError(
                f"{key} must list [first step, step after the last], as in [[50, 70]], got {given}."
            )
        return [(int(start), int(stop)) for start, stop in spans]
