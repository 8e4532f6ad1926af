"""Build a library model from settings."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchest as te
from torchest.errors import InputError
from torchest.io import Record
from torchest.models.structural import structural
from torchest.models.validation.matrices import over_time
from torchest.models.validation.trials import Closure, build_trials
from torchest.runner.config import keys
from torchest.runner.config.settings import Settings
from torchest.runner.scenario import axes, biased, disturbed, values
from torchest.runner.scenario.names import names_of
from torchest.runner.scenario.parameters import Entries, as_tensors, drawn_parameters, parameter_values
from torchest.runner.scenario.period import steps_in
from torchest.runner.scenario.terms import REGRESSIONS, Terms

MAX_SIZE = 256  # states, or sensors: the work of one step grows with its cube

_SHARED = ("G", "Q", "R", "x0", "P0")
_ARGUMENTS = {
    "LinearModel": ("A", "C", "B", "D", "S", *disturbed.KEYS, *_SHARED),
    "DescriptorModel": ("E", "A", "C", "B", "D", *_SHARED),
    "NonlinearModel": ("f", "h", "S", "w_mean", "v_mean", "b0", "Pb0", *_SHARED),
    "structural model": ("level", "slope", "season", "period", "harmonics", "B", "D", "Q", "R", "x0", "P0"),
    "sum of terms": ("Q", "R", "x0", "P0"),
}
_MATRICES = {name for names in _ARGUMENTS.values() for name in names}
_REQUIRED = {"NonlinearModel": ("f", "h", "Q", "R"), "structural model": ("level", "R"), "sum of terms": ()}
_OPTIONS = {
    "LinearModel": ("axes", "continuous", "dt"),
    "NonlinearModel": ("bias", "bias_names", "angles", "continuous", "dt"),
    "sum of terms": ("terms", *REGRESSIONS, "dt", "time_unit", "report"),
}


class NotBatchedError(Exception):
    """The runs' systems differ in more than their matrices, so no one model holds them all."""


@dataclass(frozen=True)
class System:
    """A model as the user `described` it, and as the discrete `model` of their record.

    `names` has the components of each quantity: state, measurement, bias, ... `build` takes `parameters` to
    a described model. `sigma` (series, T, m) multiplies each reading's noise. If each run has its own
    system, the model has a batch axis of runs, and `drawn` has the (runs,) arguments of `build` that differ.
    """

    model: Any
    names: dict[str, list[str]]
    described: Any
    axes: int = 1
    parameters: dict[str, float] = field(default_factory=dict)
    build: Callable[..., Any] | None = None
    sigma: Tensor | None = None
    drawn: dict[str, Tensor] = field(default_factory=dict)
    terms: Terms | None = None

    @property
    def continuous(self) -> Any:
        """The described model if it is in continuous time, and otherwise None."""
        return None if getattr(self.described, "dt", None) is None else self.described

    @property
    def noise(self) -> dict[str, Tensor]:
        """Q, R and S in the user's terms: Q is an intensity if the model is continuous."""
        Q, R, S = self.described.Q, self.described.R, getattr(self.described, "S", None)
        if any(isinstance(matrix, te.PerStep) for matrix in (Q, R, S)):
            raise InputError("this needs a constant Q, R and S. Give a start for them, such as prior=unit.")
        return {"Q": Q, "R": R, "S": R.new_zeros(Q.shape[-1], R.shape[-1]) if S is None else S}

    @property
    def facts(self) -> dict[str, Any]:
        """The sizes, and for a descriptor model its structure."""
        names = ("states", "sensors", "noises", "index", "is_causal", "is_y_observable")
        return {name: getattr(self.model, name) for name in names if hasattr(self.model, name)}

    def noises_of(self, matrix: str, row: int, column: int) -> list[str]:
        """The one or two noises that an entry of Q, R or S is about."""
        process, sensors = self.names["process_noise"], self.names["measurement"]
        if isinstance(self.described, te.ContinuousModel):
            process = [f"noise on {self.names['state'][i]}" for i in self.continuous.G.abs().argmax(0)]
        rows, columns = {"Q": (process, process), "R": (sensors, sensors), "S": (process, sensors)}[matrix]
        return list(dict.fromkeys([rows[row], columns[column]]))

    def place(self, kind: str, index: int) -> str:
        """The name of the sensor, state or bias that a fault is in."""
        return (self.names["state"] + self.names["bias"] if kind == "jump" else self.names["measurement"])[
            index
        ]

    def weighted(self, described: Any) -> Any:
        """With each reading's own deviation in R."""
        if self.sigma is None:
            return described
        sigma = self.sigma.to(described.R.device)
        R = over_time(described.R) * sigma[..., None] * sigma[..., None, :]
        return described.replace(R=te.PerStep(R))

    def with_model(self, described: Any) -> "System":
        model = self.weighted(described)
        model = model._discrete() if isinstance(model, te.ContinuousModel) else model
        return replace(self, model=model, described=described)

    def with_noise(self, Q: Tensor, R: Tensor, S: Tensor | None) -> "System":
        correlated = (
            S is not None and "S" in self.described._AXES and self.sigma is None and not self.continuous
        )
        return self.with_model(self.described.replace(Q=Q, R=R, **({"S": S} if correlated else {})))

    def of_first_run(self) -> "System":
        return replace(self.with_model(self.described[0]), drawn={}) if self.drawn else self

    def extended(self, steps: int) -> "System":
        """For this many steps past the record's end, at which its last `sigma` holds."""
        if self.sigma is None:
            return self
        sigma = torch.cat([self.sigma, self.sigma[:, -1:].expand(-1, steps, -1)], 1)
        return replace(self, sigma=sigma).with_model(self.described)


def is_continuous(settings: Settings) -> bool:
    return keys.flag(settings.get("continuous", False), settings.key("continuous"))


def build_system(
    settings: Settings,
    record: Record | None = None,
    *,
    steps: int | None = None,
    truth: System | None = None,
    channels: bool = False,
    in_seconds: bool = False,
) -> System:
    """For a `record`, or for a simulation of so many `steps`, whose `truth` has the sensors to be modelled.

    `channels` says that the record's columns are sensors of one state, not separate axes. `in_seconds`
    says that its intervals are in seconds.
    """
    entries = Entries(parameter_values(settings))
    span = settings.get("period")
    step, steps = (record.intervals if in_seconds else None, record.y.shape[1]) if record else (None, steps)
    period = None if entries.has_any(span) else steps_in(span, settings.key("period"), step)
    kind, arguments = _arguments(settings, entries, period, steps)
    terms = (
        Terms(settings, entries.values, record, steps or 1, in_seconds) if kind == "sum of terms" else None
    )
    sensors = record.y_names if record else truth.names["measurement"] if truth else None
    sizes = {name: np.shape(value)[-2:] for name, value in arguments.items() if name != "angles"}
    largest = {settings.key(name): max(shape, default=1) for name, shape in sizes.items()}
    for key, size in (largest | {"data.y": len(sensors or ())}).items():
        if size > MAX_SIZE:
            raise InputError(f"{key} has size {size:,}, past the limit of {MAX_SIZE} states or sensors.")
    make: Callable[..., Any]
    makers: dict[str, Any] = {"structural model": _structural, "biased model": biased.model}
    copies, make = 1, makers.get(kind) or getattr(te, kind, te.LinearModel)
    indexed = [name for name in arguments if entries.entries[1:] and entries.has_any(settings.get(name))]
    drawn = drawn_parameters(settings)
    for name, setting in settings.given().items():
        if setting.by_run is not None and name != "parameters":
            if not isinstance(first := arguments.get(name), np.ndarray) or first.ndim > 2:
                raise NotBatchedError
            indices, own = entries.of_runs(name, setting.by_run)
            if kind != "biased model":
                arguments[name] = indices.reshape(first.shape)
            indexed, drawn = [*indexed, name], drawn | own
    if kind == "LinearModel":
        whole = disturbed.of_whole_model(arguments)
        plant = {"Q": np.array(1.0)} | {name: x for name, x in arguments.items() if name not in whole}
        arguments, copies = _fit_to_sensors(settings, plant, sensors, channels)
        if is_continuous(settings):
            arguments, make = _continuous(settings, arguments, record), te.ContinuousModel
        if whole:
            arguments, make = arguments | whole, partial(disturbed.model, make, tuple(whole))
    elif kind == "NonlinearModel" and (is_continuous(settings) or "dt" in settings.given()):
        arguments = {"P0": None} | arguments | {"continuous": is_continuous(settings)}
        arguments = _continuous(settings, arguments, record)
    taken = {name: _taken_by(f, entries) for name, f in arguments.items() if callable(f)}
    used = entries.names.union(*taken.values(), terms.parameters if terms else ())
    parameters = {name: value for name, value in entries.values.items() if name in used}
    _require_used(settings, entries.values.keys() - used, parameters)
    drawn = {name: x for name, x in drawn.items() if name in used or name not in entries.values}
    if drawn and (kind == "biased model" or any(name in drawn for own in taken.values() for name in own)):
        raise NotBatchedError

    arguments_by_step = {name: x for name, x in arguments.items() if np.ndim(x) == 3}
    for name in arguments_by_step.keys() & indexed:
        raise InputError(f"{settings.key(name)} varies by step, so it cannot have parameters.")

    def build(**given: Tensor) -> Any:
        filled = {name: entries.fill(arguments[name], given) for name in indexed}
        functions = {
            name: partial(arguments[name], **{each: given[each] for each in own})
            for name, own in taken.items()
            if own
        }
        everything: dict[str, Any] = arguments | filled | functions
        varying = {name: te.PerStep(x) for name, x in arguments_by_step.items() if name not in filled}
        return (terms.model(given).replace if terms else make)(**everything | varying)

    with settings.blamed("model"):
        described = _of_runs(partial(build, **as_tensors(parameters)), drawn)
    origin = partial(_origin_of_size, settings, sizes)
    if sensors is not None and len(sensors) != described.sensors:
        cause = origin(described.sensors)
        if truth or cause.startswith(("prior", "schemes")):
            raise InputError(
                f"{cause} gives the model {described.sensors} sensor(s), but the data have {len(sensors)}. "
                "Choose a prior of the data's size."
            )
        raise InputError(
            f"data.y: the model has {described.sensors} sensor(s), but {len(sensors)} column(s) were read: "
            f"{', '.join(sensors)}. Name the columns with data.y=[...], or choose a model that fits."
        )
    sigma = None if record is None or record.sigma is None else torch.as_tensor(record.sigma, device="cpu")
    if sigma is not None and getattr(described, "S", None) is not None:
        raise InputError(f"data.sigma does not go with {settings.key('S')}. Leave out one of them.")
    names = names_of(settings, described, copies, record.y_names if record else None, origin)
    if sensors is not None:
        _require_order(settings, sensors, "data.y" if record else "model.sensor_names")
        names |= {"measurement": sensors, "measurement_noise": [f"v_{sensor}" for sensor in sensors]}
    system = System(described, names, described, copies, parameters, build, sigma, drawn, terms)
    with settings.blamed("model"):
        return system.with_model(described)


def _of_runs(build: Callable[..., Any], drawn: dict[str, Tensor]) -> Any:
    """Passed as the trial values of a fit, (runs,) numbers are read as a batch and not as a diagonal."""
    if not drawn:
        return build()
    model = build_trials(build, drawn, tuple(next(iter(drawn.values())).shape))
    functions = {name: f.__wrapped__ for name, f in vars(model).items() if isinstance(f, Closure)}
    return model.replace(**functions)


def _origin_of_size(settings: Settings, shapes: dict[str, tuple[int, ...]], size: int) -> str:
    """The key of the topmost matrix that has this size. A number fits any size, so it is never the cause."""
    given = settings.given()
    topmost = (s for layer in settings.layers for name, s in layer.items() if given.get(name) is s)
    sized = {settings.key(name) for name, shape in shapes.items() if size in shape}
    return next((setting.key for setting in topmost if setting.key in sized), "the choice of matrices")


def _require_order(settings: Settings, sensors: list[str], key: str) -> None:
    """Covariances made for the same columns in another order would go to the wrong sensors."""
    names = settings.get("sensor_names")
    expected = [str(name).casefold() for name in names] if isinstance(names, list) else []
    found = [name.casefold() for name in sensors]
    if expected != found and sorted(expected) == sorted(found):
        raise InputError(
            f"{key}: the columns are {', '.join(sensors)}, but {settings.key('sensor_names')} "
            f"has the order {', '.join(map(str, names))}. Name them in that order with {key}=[...]."
        )


def _arguments(
    settings: Settings, entries: Entries, period: float | None, steps: int | None
) -> tuple[str, dict[str, Any]]:
    given = settings.given()
    if biased.is_biased_linear(given):
        return "biased model", biased.arguments(settings, entries)
    kinds = {
        "terms": "sum of terms",
        "f": "NonlinearModel",
        "h": "NonlinearModel",
        "E": "DescriptorModel",
        "level": "structural model",
    }
    kind = next((kind for name, kind in kinds.items() if name in given), "LinearModel")
    usable = {*_ARGUMENTS[kind], *_OPTIONS.get(kind, ())}
    for name in sorted(set().union(*_OPTIONS.values(), *_ARGUMENTS.values()) - usable):
        if name in given:
            raise InputError(f"{given[name].key} has no meaning for this model, which is a {kind}.")
    for name in _REQUIRED.get(kind, ("A", "C", "Q", "R")):
        if name not in given:
            raise InputError(f"model.{name} is needed. Give it on the command line or in the model's file.")

    arguments: dict[str, Any] = {}
    for name in _ARGUMENTS[kind]:
        value = settings.get(name)
        is_function = kind == "NonlinearModel" and name == "G" and values.is_name(value)
        if name in ("f", "h") or (is_function and not (entries.has_any(value) or value.endswith(".npy"))):
            arguments[name] = values.function(value, settings.key(name))
        elif name == "harmonics" and value is not None:
            arguments[name] = keys.whole_number(value, settings.key(name), 1)
        elif name == "period" and period is not None:
            arguments[name] = period
        elif value is not None and not (name == "S" and value == 0):
            arguments[name] = values.matrix(settings, name, entries, steps)
    if "angles" in given:
        arguments["angles"] = settings.get("angles")
    return kind, arguments


def _require_used(settings: Settings, unused: set[str], used: dict[str, float]) -> None:
    """A misspelt name would leave the value that it was meant for unchanged."""
    optional = {f"{part}_variance" for part in ("level", "slope", "season", "noise")}
    for name in sorted(unused - (optional if "level" in settings.given() else set())):
        depth, key = next(
            (depth, layer["parameters"].key)
            for depth, layer in enumerate(settings.layers)
            if "parameters" in layer and name in (layer["parameters"].value or ())
        )
        # A parameter is idle without a mistake if a higher layer has replaced the matrix that had it.
        beneath = Settings(settings.layers[depth:], set()).values()
        if depth and name in re.findall(
            r"\w+", str([x for n, x in beneath.items() if n in {*_MATRICES, "terms"}])
        ):
            continue
        hint = f"{keys.suggest(name, list(used))} " if used else ""
        raise InputError(
            f"{key}.{name} is in none of the model's matrices. {hint}To drop it, set it to null."
        )


def _taken_by(function: Callable[..., Any], entries: Entries) -> list[str]:
    """A model's function gets the parameters that it names as keyword-only arguments."""
    arguments = inspect.signature(function).parameters.values() if entries.values else ()
    return [each.name for each in arguments if each.kind is each.KEYWORD_ONLY and each.name in entries.values]


def _structural(*, R: Any, harmonics: int | None = None, **given: Any) -> te.LinearModel:
    parts = {name: given.pop(name) for name in ("level", "slope", "season", "period") if name in given}
    for name, value in parts.items():
        if isinstance(value, np.ndarray) and value.ndim:
            raise InputError(f"{name} must be one number.")
    model = structural(R=1, harmonics=harmonics, **parts)
    if model.states > MAX_SIZE:
        raise InputError(
            f"period gives {model.states} states, past the limit of {MAX_SIZE}. A smooth season needs only "
            "a few harmonics: set model.harmonics=4."
        )
    return model.replace(R=R, **given)


def _fit_to_sensors(
    settings: Settings, matrices: axes.Matrices, sensors: list[str] | None, channels: bool
) -> tuple[axes.Matrices, int]:
    spelled = axes.explicit(matrices)
    rows, copies = spelled["C"].shape[-2], settings.get("axes", 1)
    if copies == "auto":
        copies = max(len(sensors) // rows, 1) if sensors and not channels else 1
    copies = keys.whole_number(copies, settings.key("axes"), 1)
    if copies * spelled["A"].shape[-1] > MAX_SIZE and copies > 1:
        raise InputError(
            f"{settings.key('axes')}: {copies:,} axes make more than the limit of {MAX_SIZE} states. "
            "Use fewer, or make independent series a batch with data.id or a glob."
        )
    if copies > 1:
        return axes.along_axes(spelled, copies), copies
    if channels and sensors and rows == 1:
        return axes.over_channels(spelled, len(sensors)), 1
    return matrices, 1


def _continuous(settings: Settings, matrices: dict[str, Any], record: Record | None) -> dict[str, Any]:
    """The arguments of a continuous model. At uneven times the default start is unknown."""
    if "S" in matrices:
        raise InputError(
            f"{settings.key('S')}: a continuous model cannot have S. Give the discrete matrices."
        )
    dt = record.intervals if record else None
    if dt is None:
        dt = keys.number(settings.get("dt", 1.0), settings.key("dt"))
        if not 0 < dt < np.inf:
            raise InputError(f"{settings.key('dt')} must be a positive time between samples, got {dt}.")
    start = {"P0": np.inf} if np.ndim(dt) else {}
    return start | matrices | {"dt": torch.tensor(dt, dtype=torch.float64, device="cpu")}
