"""What spoils simulated measurements: outliers, heavy tails, and faults at given steps."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import torchest as te
from torchest.errors import InputError
from torchest.models.validation.matrices import over_time
from torchest.runner.config import keys
from torchest.runner.config.settings import Settings
from torchest.runner.scenario.system import System

_OUTLIER_STREAM, _TAIL_STREAM = 3, 4
_MOST_FREEDOM = 30
_FAULT_KEYS = ("step", "kind", "index", "size")


def response_to(kicks: Tensor, model: te.LinearModel) -> te.Simulation:
    """Of the states and the measurements, to what is added to each state after each step, (..., T, n)."""
    quiet = te.LinearModel(A=model.A, C=model.C, B=1, Q=0, R=0, P0=0)
    return te.simulate(quiet, kicks.shape[-2], kicks, device=kicks.device, dtype=kicks.dtype)


class Contamination:
    def __init__(self, settings: Settings, system: System, steps: int, bias: Tensor | None) -> None:
        self.system, self.steps = system, steps
        self.rate = keys.number(settings.get("outlier_rate", 0), settings.key("outlier_rate"))
        self.size = keys.number(settings.get("outlier_size", 10), settings.key("outlier_size"))
        if not (0 <= self.rate < 1 and 0 < self.size < torch.inf):
            raise InputError("noise.outlier_rate must be a share below 1, and noise.outlier_size above 0.")
        self.freedom, key = settings.get("degrees_of_freedom"), settings.key("degrees_of_freedom")
        if self.freedom is not None:
            self.freedom = keys.whole_number(self.freedom, key, 3)
            if self.freedom > _MOST_FREEDOM:
                raise InputError(f"{key} must be at most {_MOST_FREEDOM}. For Gaussian noise, leave it out.")
        given, key = settings.get("faults") or [], settings.key("faults")
        if not isinstance(given, list):
            raise InputError(f"{key} must be a list, such as [{{step: 50, kind: jump, index: 0, size: 5}}].")
        self.added = [self._fault(entry, key) for entry in given]
        changes = torch.zeros(0, 0) if bias is None else bias.cpu().diff(dim=0)
        sizes = zip(changes.nonzero().tolist(), changes[changes != 0].tolist(), strict=True)
        jumps = (te.Fault(0, k + 1, "jump", system.model.states + i, size, 0) for (k, i), size in sizes)
        self.faults = (*self.added, *jumps)

    def __bool__(self) -> bool:
        return bool(self.rate or self.freedom or self.added)

    def errors_of(self, v: Tensor, uniform: Callable[[int, int], Tensor]) -> Tensor:
        """What to add to the measurement noise v. `uniform(stream, width)` draws (runs, T, width)."""
        errors = torch.zeros_like(v)
        if self.freedom:
            normal = torch.special.ndtri(uniform(_TAIL_STREAM, self.freedom).clamp(1e-7, 1 - 1e-7))
            errors += v * (((self.freedom - 2) / normal.square().sum(-1, keepdim=True)).sqrt() - 1)
        if self.rate:
            draws = uniform(_OUTLIER_STREAM, v.shape[-1])
            signs = (draws < self.rate / 2).to(v) - (draws > 1 - self.rate / 2).to(v)
            deviation = over_time(self.system.model.R).diagonal(dim1=-2, dim2=-1).sqrt()
            errors += signs * self.size * deviation.to(v)
        for fault in self.added:
            if fault.kind != "jump":
                errors[:, fault.step : fault.step + 1 if fault.kind == "spike" else None, fault.index] += (
                    fault.size
                )
        return errors

    def response_to_jumps(self, like: Tensor) -> Any:
        """The simulation of the jumps alone, or None if there are none."""
        if not (jumps := [fault for fault in self.added if fault.kind == "jump"]):
            return None
        model = self.system.model
        kicks = like.new_zeros(self.steps, model.states)
        for fault in jumps:
            kicks[fault.step - 1, fault.index] += fault.size
        return response_to(kicks, model)

    def _fault(self, entry: Any, key: str) -> te.Fault:
        entry, model = (
            keys.mapping(entry, key, "{step: 50, kind: jump, index: 0, size: 5}"),
            self.system.model,
        )
        keys.check_keys(entry, _FAULT_KEYS, f"{key}.")
        kind = entry.get("kind")
        if kind not in ("spike", "offset", "jump"):
            raise InputError(f"{key}.kind must be spike, offset or jump, got {kind!r}.")
        if kind == "jump" and not isinstance(model, te.LinearModel):
            raise InputError(f"{key}: a jump needs a linear model. For a nonlinear one, use model.bias.")
        step = keys.whole_number(entry.get("step"), f"{key}.step", int(kind == "jump"))
        index = keys.whole_number(entry.get("index", 0), f"{key}.index", 0)
        count = model.states if kind == "jump" else model.sensors
        if step >= self.steps or index >= count:
            raise InputError(
                f"{key}: this {kind} needs a step below {self.steps} and an index below {count}."
            )
        return te.Fault(0, step, kind, index, keys.number(entry.get("size"), f"{key}.size"), 0)
