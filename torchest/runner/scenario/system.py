"""Build a library model, and the names of its parts, from settings."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchest as te
from torchest.errors import InputError
from torchest.runner.config import keys
from torchest.runner.config.settings import Settings
from torchest.runner.data import Record
from torchest.runner.scenario import axes, values

MAX_SIZE = 256  # states, or sensors: the work of one step grows with its cube

_SHARED = ("G", "Q", "R", "x0", "P0")
_ARGUMENTS = {
    "LinearModel": ("A", "C", "B", "D", "S", *_SHARED),
    "DescriptorModel": ("E", "A", "C", "B", "D", *_SHARED),
    "NonlinearModel": ("f", "h", "S", "w_mean", "v_mean", "b0", "Pb0", *_SHARED),
}


@dataclass(frozen=True)
class Continuous:
    """dx/dt = A x + B u + G w with w of intensity Q, sampled at intervals dt: () or (series, T)."""

    A: Tensor
    B: Tensor | None
    G: Tensor
    Q: Tensor
    dt: Tensor

    def discretized(self) -> dict[str, Any]:
        discrete = te.discretize(self.A, self.Q, self.dt, B=self.B, G=self.G)
        return {"A": discrete.A, "B": discrete.B, "Q": discrete.Q}


@dataclass(frozen=True)
class System:
    """A discrete model. `names` has the components of each quantity: state, measurement, bias, ..."""

    model: Any
    names: dict[str, list[str]]
    continuous: Continuous | None = None
    axes: int = 1

    @property
    def noise(self) -> dict[str, Tensor]:
        """Q, R and S in the user's terms: Q is an intensity if the model is continuous."""
        Q, R = self.continuous.Q if self.continuous else self.model.Q, self.model.R
        S = getattr(self.model, "S", None)
        return {"Q": Q, "R": R, "S": R.new_zeros(Q.shape[-1], R.shape[-1]) if S is None else S}

    @property
    def facts(self) -> dict[str, Any]:
        """The sizes, and for a descriptor model its structure."""
        names = ("states", "sensors", "noises", "index", "is_causal", "is_y_observable")
        return {name: getattr(self.model, name) for name in names if hasattr(self.model, name)}

    def noises_of(self, matrix: str, row: int, column: int) -> list[str]:
        """The one or two noises that an entry of Q, R or S is about."""
        process, sensors = self.names["process_noise"], self.names["measurement"]
        if self.continuous:
            process = [f"noise on {self.names['state'][i]}" for i in self.continuous.G.abs().argmax(0)]
        rows, columns = {"Q": (process, process), "R": (sensors, sensors), "S": (process, sensors)}[matrix]
        return list(dict.fromkeys([rows[row], columns[column]]))

    def with_noise(self, Q: Tensor, R: Tensor, S: Tensor | None) -> "System":
        if self.continuous is None:
            return replace(self, model=self.model.replace(Q=Q, R=R, S=S))
        continuous = replace(self.continuous, Q=Q.to(self.continuous.Q))
        return replace(self, model=self.model.replace(R=R, **continuous.discretized()), continuous=continuous)


def is_continuous(settings: Settings) -> bool:
    return keys.flag(settings.get("continuous", False), settings.key("continuous"))


def build_system(settings: Settings, record: Record | None = None, *, channels: bool = False) -> System:
    """`channels` says that the record's columns are sensors of one state, not separate axes."""
    kind, arguments = _arguments(settings)
    sensors = record.y_names if record else None
    sizes = {settings.key(name): max(np.shape(value), default=1) for name, value in arguments.items()}
    for key, size in (sizes | {"data.y": len(sensors or ())}).items():
        if size > MAX_SIZE:
            raise InputError(f"{key} has size {size:,}, past the limit of {MAX_SIZE} states or sensors.")
    copies, continuous = 1, None
    if kind == "LinearModel":
        arguments, copies = _fit_to_sensors(settings, arguments, sensors, channels)
    with settings.blamed("model"):
        model = getattr(te, kind)(**arguments)
        if kind == "LinearModel" and is_continuous(settings):
            continuous = _continuous(settings, model, record)
            model = model.replace(G=None, **continuous.discretized())
    if sensors is not None and len(sensors) != model.sensors:
        raise InputError(
            f"data.y: the model has {model.sensors} sensor(s), but {len(sensors)} column(s) were read: "
            f"{', '.join(sensors)}. Name the columns with data.y=[...], or choose a model that fits."
        )
    return System(model, _names(settings, model, copies, sensors, continuous is not None), continuous, copies)


def _arguments(settings: Settings) -> tuple[str, dict[str, Any]]:
    given = settings.given()
    kind = (
        "NonlinearModel" if {"f", "h"} & set(given) else "DescriptorModel" if "E" in given else "LinearModel"
    )
    usable = {*_ARGUMENTS[kind], *(("axes", "continuous", "dt") if kind == "LinearModel" else ())}
    usable |= {"bias", "bias_names"} if kind == "NonlinearModel" else set()
    for name in {"axes", "continuous", "dt", "bias", "bias_names"}.union(*_ARGUMENTS.values()) - usable:
        if name in given:
            raise InputError(f"{given[name].key} has no meaning for this model, which is a {kind}.")
    for name in ("f", "h", "Q", "R") if kind == "NonlinearModel" else ("A", "C", "Q", "R"):
        if name not in given:
            raise InputError(f"model.{name} is needed. Give it on the command line or in the model's file.")

    arguments: dict[str, Any] = {}
    for name in _ARGUMENTS[kind]:
        value = settings.get(name)
        if name in ("f", "h") or (kind == "NonlinearModel" and name == "G" and values.is_name(value)):
            arguments[name] = values.function(value, settings.key(name))
        elif value is not None and not (name == "S" and value == 0):
            arguments[name] = values.matrix(settings, name)
    return kind, arguments


def _fit_to_sensors(
    settings: Settings, matrices: axes.Matrices, sensors: list[str] | None, channels: bool
) -> tuple[axes.Matrices, int]:
    spelled = axes.explicit(matrices)
    rows, copies = len(spelled["C"]), settings.get("axes", 1)
    if copies == "auto":
        copies = max(len(sensors) // rows, 1) if sensors and not channels else 1
    copies = keys.whole_number(copies, settings.key("axes"), 1)
    if copies * len(spelled["A"]) > MAX_SIZE and copies > 1:
        raise InputError(
            f"{settings.key('axes')}: {copies:,} axes make more than the limit of {MAX_SIZE} states. "
            "Use fewer, or make independent series a batch with data.id or a glob."
        )
    if copies > 1:
        return axes.along_axes(spelled, copies), copies
    if channels and sensors and rows == 1:
        return axes.over_channels(spelled, len(sensors)), 1
    return matrices, 1


def _continuous(settings: Settings, model: Any, record: Record | None) -> Continuous:
    """`model` holds the continuous matrices, already validated."""
    if model.S is not None:
        raise InputError(
            f"{settings.key('S')}: a continuous model cannot have S. Give the discrete matrices."
        )
    dt = record.intervals if record else None
    if dt is None:
        dt = keys.number(settings.get("dt", 1.0), settings.key("dt"))
        if not 0 < dt < np.inf:
            raise InputError(f"{settings.key('dt')} must be a positive time between samples, got {dt}.")
    return Continuous(model.A, model.B, model.G, model.Q, torch.tensor(dt, dtype=torch.float64, device="cpu"))


def _names(
    settings: Settings, model: Any, copies: int, columns: list[str] | None, continuous: bool
) -> dict[str, list[str]]:
    labels = (
        columns
        if columns and len(columns) == copies
        else list("xyz")
        if copies <= 3
        else range(1, copies + 1)
    )

    def named(name: str, letter: str, count: int) -> list[str]:
        given = settings.get(name)
        if given is None:
            return [letter] if count == 1 else [f"{letter}{i + 1}" for i in range(count)]
        given = [str(item) for item in (given if isinstance(given, list) else [given])]
        if copies > 1 and len(given) * copies == count:
            return [f"{item}_{label}" for label in list(labels)[:copies] for item in given]
        if len(set(given)) != count or len(given) != count:
            raise InputError(
                f"{settings.key(name)} must list {count} different name(s), or be null, got {given}."
            )
        return given

    states = named("state_names", "x", model.states)
    sensors = columns or named("sensor_names", "y", model.sensors)
    b0 = getattr(model, "b0", None)
    return {
        "state": states,
        "measurement": sensors,
        "process_noise": [f"w_{s}" for s in states]
        if continuous
        else named("noise_names", "w", model.noises),
        "measurement_noise": [f"v_{sensor}" for sensor in sensors],
        "bias": [] if b0 is None else named("bias_names", "b", b0.shape[-1]),
    }
