"""A model that is a list of terms, such as a trend, periods and offsets, and the noises around them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

import torchest as te
from torchest.errors import InputError
from torchest.io import Record
from torchest.io.config import as_list
from torchest.io.time.zones import on_the_clock
from torchest.models.parts import Part
from torchest.runner.config import keys
from torchest.runner.config.settings import Settings
from torchest.runner.scenario.parameters import Entries, Expression, as_tensors, read_values
from torchest.runner.scenario.period import seconds_in, steps_in

REGRESSIONS = ("trend", "periods", "offsets")
_TREND = ("intercept", "velocity", "acceleration")
# The keys of each noise term, with None for those that have no default.
_NOISES: dict[str, dict[str, Any]] = {
    "white": {"variance": None},
    "random_walk": {"variance": None},
    "gauss_markov": {"variance": None, "tau": None},
    "power_law": {"variance": None, "index": -1},
    "arma": {"variance": None, "ar": [], "ma": []},
}
_MOST_TERMS = 100


class Terms:
    """`dt` is the time between steps in `model.time_unit`, and `report` has what to derive from a fit.

    Every column of data.u is one more regressor.
    """

    def __init__(
        self,
        settings: Settings,
        values: Mapping[str, float],
        record: Record | None,
        steps: int,
        in_seconds: bool,
    ) -> None:
        if "dt" in values:
            raise InputError(
                "model.parameters.dt: in a list of terms, dt is the time between steps. Rename it."
            )
        self.record, self.steps = record, steps
        self.dt, self.seconds = _interval(settings, record, in_seconds)
        self.entries = Entries({**values, "dt": self.dt})
        self.bounds: dict[str, Any] = {}
        self.fixed: list[te.LinearModel] = []
        self.noises: list[tuple[str, dict[str, Any]]] = []
        terms = _listed(settings)
        self.has_trend = any(kind == "trend" for kind, *_ in terms)
        for kind, value, key in terms:
            if kind in _NOISES:
                self.noises.append((kind, self._arguments(kind, value, key)))
            else:
                columns: Callable[[Any, str], dict[str, np.ndarray]] = getattr(self, f"_{kind}")
                self._add_regression(kind, columns(value, key))
        if record is not None and record.u is not None:
            self._add_regression(
                "regressors", dict(zip(record.u_names, np.moveaxis(record.u, -1, 0), strict=True))
            )
        if not self.fixed and {kind for kind, _ in self.noises} <= {"white"}:
            raise InputError(
                f"{settings.key('terms')} needs a term that has a state, such as trend: 0 for a mean."
            )
        self.report = self._report(settings)

    @property
    def parameters(self) -> set[str]:
        return self.entries.names - {"dt"}

    def model(self, parameters: Mapping[str, Tensor]) -> te.LinearModel:
        values = {**parameters, **as_tensors({"dt": self.dt})}

        def filled(index: Any) -> Any:
            return (
                list(map(filled, index))
                if isinstance(index, list)
                else self.entries.fill(np.array(index), values)
            )

        models, white = list(self.fixed), []
        for kind, indices in self.noises:
            given = {name: filled(index) for name, index in indices.items()}
            if kind == "white":
                white.append(given["variance"])
            elif kind == "random_walk":
                # A trend's intercept is the unknown level, and the data could not tell a second one from it.
                walk = te.LinearModel(
                    A=1, C=1, Q=given["variance"], R=0, P0=0 if self.has_trend else math.inf
                )
                models.append(walk._with_parts(Part(kind, (kind,))))
            else:
                models.append(
                    getattr(te, kind)(**given, **({"steps": self.steps} if kind == "power_law" else {}))
                )
        return sum(models[1:], models[0]).replace(R=sum(white))

    def _arguments(self, kind: str, value: Any, key: str) -> dict[str, Any]:
        """Their indices among the entries. A value alone is the variance."""
        given = _NOISES[kind] | (value if isinstance(value, dict) else {"variance": value})
        keys.check_keys(given, _NOISES[kind], f"{key}.")
        for name, entry in given.items():
            if entry is None or (isinstance(entry, list) and name not in ("ar", "ma")):
                raise InputError(f"{key}.{name} must be one number or parameter, but is {entry}.")
        if kind == "power_law" and given["index"] in self.entries.values:
            self.bounds[given["index"]] = [-2, 0]
        return {name: self.entries.indices(entry, f"{key}.{name}") for name, entry in given.items()}

    def _add_regression(self, name: str, columns: Mapping[str, np.ndarray]) -> None:
        if columns:
            X = np.stack(list(columns.values()), -1)
            model = te.regression(X[0] if X.ndim == 3 and (X[0] == X).all() else X)
            self.fixed.append(model._with_parts(model._parts[0]._replace(name=name, states=tuple(columns))))

    def _trend(self, degree: Any, key: str) -> dict[str, np.ndarray]:
        if (degree := keys.whole_number(degree, key, 0)) >= len(_TREND):
            raise InputError(f"{key} is the degree: 0 for a mean, 1 with a velocity, 2 with acceleration.")
        time = np.arange(self.steps) * self.dt
        return {_TREND[power]: time**power / math.factorial(power) for power in range(degree + 1)}

    def _periods(self, spans: Any, key: str) -> dict[str, np.ndarray]:
        columns: dict[str, np.ndarray] = {}
        for span in as_list(spans):
            period = steps_in(span, key, self.seconds) or keys.number(span, key)
            if not 2 < period < math.inf:
                raise InputError(
                    f"{key}: {span} is {period:.3g} steps, and a period must be more than 2. If the times "
                    "are numbers, such as days, give their data.time_unit."
                )
            angle = np.arange(self.steps) * 2 * math.pi / period
            columns |= {f"cos_{span}": np.cos(angle), f"sin_{span}": np.sin(angle)}
        return columns

    def _offsets(self, times: Any, key: str) -> dict[str, np.ndarray]:
        """A series that has no reading on one side of an offset says nothing about it."""
        record, columns = self.record, {}
        clock = np.arange(self.steps)[None] if record is None or record.times is None else record.times
        seen = True if record is None else np.isfinite(record.y).any(-1)
        if record is not None and record.zone is not None:
            clock = on_the_clock(clock.ravel(), record.zone).reshape(clock.shape)
        for time in as_list(times):
            after = clock >= (_date(time, key) if clock.dtype.kind == "M" else keys.number(time, key))
            splits = (after & seen).any(-1, keepdims=True) & (~after & seen).any(-1, keepdims=True)
            if not splits.any():
                raise InputError(f"{key}: no series has readings both before and after {time}.")
            columns[f"offset_{time}"] = (after & splits).astype(float)
        return columns

    def _report(self, settings: Settings) -> dict[str, Expression]:
        key, report = settings.key("report"), {}
        given = keys.mapping(settings.get("report"), key, "{deviation: sqrt(variance)}")
        taken = {*self.entries.values, *(state for model in self.fixed for state in model._parts[0].states)}
        for name in read_values({name: 0 for name, text in given.items() if text is not None}, key):
            found = Expression.parse(str(given[name]))
            if found is None or not found.names <= self.parameters | {"dt"} or name in taken:
                raise InputError(
                    f"{key}.{name} must be a new name for arithmetic on dt and the terms' parameters, but is "
                    f"{given[name]!r}. To drop it, set it to null."
                )
            report[name] = found
        return report


def _listed(settings: Settings) -> list[tuple[str, Any, str]]:
    """Each term's kind, value and key. A key such as model.offsets takes the place of that kind's terms."""
    given, key = settings.get("terms"), settings.key("terms")
    if not isinstance(given, list) or not all(isinstance(term, dict) and len(term) == 1 for term in given):
        raise InputError(f"{key} must list terms, as in [{{trend: 1}}, {{white: 4}}], but is {given!r}.")
    terms = [
        (kind, value, f"{key}.{i}.{kind}") for i, term in enumerate(given) for kind, value in term.items()
    ]
    keys.check_keys((kind for kind, *_ in terms), (*REGRESSIONS, *_NOISES), f"{key}: ")
    for kind in REGRESSIONS:
        if (value := settings.get(kind)) is not None:
            terms = [term for term in terms if term[0] != kind] + [(kind, value, settings.key(kind))]
    if (count := sum(len(as_list(value)) for _, value, _ in terms)) > _MOST_TERMS:
        raise InputError(f"{key} has {count:,} terms, periods and offsets, past the limit of {_MOST_TERMS}.")
    return sorted(terms, key=lambda term: term[0] != "trend")


def _interval(settings: Settings, record: Record | None, in_seconds: bool) -> tuple[float, float | None]:
    """The time between steps in model.time_unit, and in seconds if that is known."""
    unit = seconds_in(name := settings.get("time_unit"))
    if name is not None and not unit:
        raise InputError(f"{settings.key('time_unit')} must be such as s, h, day or year, but is {name!r}.")
    if record is not None and record.intervals is not None:
        dt = float(record.intervals)
    else:
        seconds = seconds_in(given := settings.get("dt", 1.0))
        dt, in_seconds = seconds or keys.number(given, settings.key("dt")), bool(seconds)
        if not 0 < dt < math.inf:
            raise InputError(f"{settings.key('dt')} must be a positive time between samples, got {dt}.")
    return (dt / (unit or 1), dt) if in_seconds else (dt, unit and dt * unit)


def _date(given: Any, key: str) -> np.datetime64:
    try:
        if isinstance(given, str) and (moment := pd.to_datetime(given, format="ISO8601")).tzinfo is None:
            return moment.to_datetime64()
    except ValueError:
        pass
    raise InputError(
        f"{key} must have dates such as 2024-01-31, on the clock of the data, but has {given!r}."
    )


def columns_as_series(record: Record) -> Record:
    """Terms describe one sensor, so each measured column becomes a series with estimates of its own."""
    series, steps, sensors = record.y.shape
    if sensors == 1:
        return record
    apart = {x: getattr(record, x) for x in ("y", "sigma")}
    shared = {x: getattr(record, x) for x in ("u", "lengths", "times")}
    changes: dict[str, Any] = {
        x: v.swapaxes(1, 2).reshape(-1, steps, 1) for x, v in apart.items() if v is not None
    }
    changes |= {x: values.repeat(sensors, 0) for x, values in shared.items() if values is not None}
    names = [f"{name} {y}" if series > 1 else y for name in record.series_names for y in record.y_names]
    return replace(record, **changes, y_names=["y"], series_names=names, id_name="series", frame=None)
