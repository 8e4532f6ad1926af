"""The figures of `plot()`. Each is of one series."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchest.display import drawing
from torchest.display.drawing import color, literal
from torchest.display.frames import AHEAD, indexes_of, to_numpy
from torchest.display.origin import Origin, sensor_names
from torchest.display.quantity import OF_SENSORS, OF_STATES, Quantity
from torchest.display.text import number, shortened
from torchest.errors import InputError

# Of sensors, and of each other kind of entry.
_MOST_PANELS = 4
_MOST_NOTES = 12
# Marks a figure made here, whose legend takes in what is drawn over it.
_OURS = "torchest"


class _Panel(NamedTuple):
    label: str
    mean: Tensor | None = None
    std: Tensor | None = None
    sensor: int | None = None


class _TimeAxis(NamedTuple):
    """Where the record's steps are drawn, and where the result's rows are."""

    record: np.ndarray
    result: np.ndarray
    label: str
    zone: Any = None


def plot_over_time(
    quantities: Sequence[Quantity], origin: Origin | None, series: str, ax: Any, chosen: bool
) -> np.ndarray:
    """`chosen`: the user has named the states, so all of them are drawn."""
    by_field = {quantity.field: quantity for quantity in quantities}
    main = next((field for field in OF_STATES if field in by_field), None)
    ahead = origin is not None and origin.is_forecast
    forecast = by_field.get("measurement") if ahead else None
    shown = [field for field in by_field if field in (main, "bias", "y") or main is None]
    groups, measured = [], {}
    if origin is not None and (main or forecast):
        measured = origin.measured_states() if main else {}
        groups.append(_sensor_panels(origin, forecast, by_field.get(main or ""), measured, chosen))
    for field, values, names, estimate in (by_field[field] for field in shown):
        if field == "measurement" and ahead:
            continue
        std = None if estimate is None else estimate.std
        prefix = f"{field}: " if field in OF_SENSORS and field != "y" else ""
        drawn = {measured.get(sensor) for sensor in range(_MOST_PANELS)} if field == main else set()
        groups.append(
            [
                _Panel(f"{prefix}{name}", values[..., i], None if std is None else std[..., i])
                for i, name in names.items()
                if i not in drawn
            ]
        )
    limits = [
        len(group) if chosen and group and group[0].sensor is None else _MOST_PANELS for group in groups
    ]
    panels = [panel for group, limit in zip(groups, limits, strict=True) for panel in group[:limit]]
    if chosen and main and ax is not None and np.size(ax) == len(by_field[main].names):
        panels = _only_states(by_field[main], measured)
    time = _time_axis(origin, len(np.atleast_2d(to_numpy(quantities[0].values))))
    label = "forecast" if ahead else "estimate"

    with _axes(ax, len(panels), sum(map(len, groups)), series, time.label, time.zone) as axes:
        for each, panel in zip(axes, panels, strict=False):
            if panel.sensor is not None and origin is not None:
                _draw_data(each, time.record, origin, panel.sensor)
            if panel.mean is not None:
                mean, std = (x if x is None else _floats(x) for x in (panel.mean, panel.std))
                assert mean is not None
                # Axes that have an estimate already get the next colour.
                shade = color(sum(line.get_zorder() == 3 for line in each.lines))
                style = {"label": f"{label}, 95% band" if std is not None else None}
                marker = "o" if len(mean) == 1 else ""
                drawing.draw_estimate(each, time.result, mean, std, shade, marker=marker, **style)
                if len(mean) == 1 and std is not None and np.isfinite(std[0]):
                    each.errorbar(time.result, mean, drawing.Z95 * std, color=shade)
            each.set_ylabel(_label(panel.label))
    return axes


def plot_events(
    origin: Origin, events: Sequence[Any], names: Sequence[Any], series: str, ax: Any
) -> np.ndarray:
    """The data, with each `Fault` marked on its sensor's panel. A jump is marked on all, with its name."""
    steps, size = origin.y.shape
    faulty = {event.index for event in events if event.kind != "jump"}
    sensors = sorted(sorted(range(size), key=lambda sensor: sensor not in faulty)[:_MOST_PANELS])
    time, named = _time_axis(origin, steps), dict(zip(events, names, strict=True))
    with _axes(ax, len(sensors), size, series, time.label, time.zone) as axes:
        for each, sensor in zip(axes, sensors, strict=False):
            _draw_data(each, time.record, origin, sensor)
            own = [event for event in events if event.kind == "jump" or event.index == sensor]
            spikes = [event.step for event in own if event.kind == "spike"]
            _mark(each, time.record[spikes], _floats(origin.y[spikes, sensor]), "spike")
            lasting = [event for event in own if event.kind != "spike"]
            for event in lasting:
                shade, at = color(2 if event.kind == "jump" else 0), time.record[event.step]
                each.axvline(at, color=shade, label=event.kind)
                note = ("+" if event.size > 0 else "") + number(event.size, 3)
                note += f" in {_label(named[event])}" if event.kind == "jump" else ""
                if len(lasting) <= _MOST_NOTES:
                    place: Any = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
                    each.annotate(note, (at, 1), (0, 2), color=shade, ha="center", **place)
            each.set_ylabel(_label(sensor_names(origin, size)[sensor]))
    return axes


def plot_autocorrelations(
    values: Tensor, band: Tensor, origin: Origin | None, series: str, ax: Any
) -> np.ndarray:
    lags, size = values.shape
    with _axes(ax, min(size, _MOST_PANELS), size, series, "lag") as axes:
        for sensor, (each, name) in enumerate(zip(axes, sensor_names(origin, size), strict=False)):
            drawing.draw_white_band(each, _floats(band[:, sensor]))
            style: Any = {"markersize": 3, "color": color(0), "label": "autocorrelation of the innovation"}
            each.plot(np.arange(1, lags + 1), _floats(values[:, sensor]), "o-", **style)
            each.set_ylabel(_label(name))
            each.xaxis.set_major_locator(MaxNLocator(integer=True))
    return axes


def plot_allan_deviation(found: Any, series: str, ax: Any) -> np.ndarray:
    names, tau = sensor_names(found._origin, found.deviation.shape[-1]), _floats(found.tau)
    with _axes(ax, min(len(names), _MOST_PANELS), len(names), series, "averaging time", height=3) as axes:
        for sensor, (each, name) in enumerate(zip(axes, names, strict=False)):
            curves = (found.deviation, found.low, found.high, found.model)
            drawing.draw_allan_deviation(each, tau, *(_floats(x[:, sensor]) for x in curves if x is not None))
            each.set_ylabel(f"Allan deviation of {_label(name)}")
    return axes


def _sensor_panels(
    origin: Origin, forecast: Quantity | None, state: Quantity | None, measured: dict[int, int], chosen: bool
) -> list[_Panel]:
    panels = []
    for sensor, name in enumerate(sensor_names(origin, origin.y.shape[-1])):
        mean = std = None
        if state is not None and chosen and origin.columns is None:
            name = state.names.get(measured.get(sensor, -1), name)
        if forecast is not None:
            mean, std = forecast.values[:, sensor], forecast.estimate.std[:, sensor]
        elif state is not None and sensor < _MOST_PANELS:
            mean, std = _signal(origin, state.estimate, sensor)
        panels.append(_Panel(str(name), mean, std, sensor))
    return panels


def _only_states(state: Quantity, measured: dict[int, int]) -> list[_Panel]:
    """A panel for each, with the data of a sensor that reads it."""
    sensors = {index: sensor for sensor, index in reversed(measured.items())}
    std = None if state.estimate is None else state.estimate.std
    return [
        _Panel(str(name), state.values[..., i], None if std is None else std[..., i], sensors.get(i))
        for i, name in state.names.items()
    ]


def _signal(origin: Origin, state: Any, sensor: int) -> tuple[Tensor | None, Tensor | None]:
    """What the sensor would read without noise, C x + D u, and its standard deviation if that is at hand."""
    if origin.C is None:
        return None, None

    def own(values: Tensor) -> Tensor:
        return values.detach().cpu().double()

    def rows(values: Tensor) -> Tensor:
        return own(values)[-len(state.mean) :]

    c = rows(origin.C[:, sensor])
    mean = (c * own(state.mean)).sum(-1)
    if origin.D is not None and origin.u is not None:
        mean = mean + (rows(origin.D[:, sensor]) * rows(origin.u)).sum(-1)
    terms = torch.where(c != 0, c.abs() * own(state.std), 0)
    if ((c != 0).sum(-1) <= 1).all():
        return mean, terms.sum(-1)
    unknown = terms.isinf().any(-1)
    if "cov" not in vars(state):
        return mean.masked_fill(unknown, math.nan), None
    variance = (c[:, :, None] * own(state.cov).nan_to_num(math.nan, 0.0) * c[:, None]).sum((1, 2))
    return mean, variance.clamp(min=0).sqrt().masked_fill(unknown, math.inf)


def _draw_data(axes: Axes, time: np.ndarray, origin: Origin, sensor: int) -> None:
    values = _floats(origin.y[:, sensor])
    marks = np.zeros(len(values), bool) if origin.outliers is None else to_numpy(origin.outliers[:, sensor])
    drawing.draw_measured(axes, time, np.where(marks, np.nan, values))
    _mark(axes, time[marks], values[marks], "outlier")


def _mark(axes: Axes, time: np.ndarray, values: np.ndarray, label: str) -> None:
    if len(time):
        axes.plot(time, values, "x", color=color(1), markersize=6, zorder=4, label=label)


def _floats(values: Tensor) -> np.ndarray:
    return np.atleast_1d(to_numpy(values)).astype(float)


def _label(name: Any) -> str:
    return literal(shortened(str(name), 30))


def _time_axis(origin: Origin | None, rows: int) -> _TimeAxis:
    if origin is None:
        return _TimeAxis(np.arange(rows), np.arange(rows), "step")
    steps, place = origin.y.shape[-2], 0 if origin.which is None else int(origin.which)
    if origin.indexes is not None:
        index, own = origin.indexes[place], indexes_of(origin, rows)[place]
        record, result = _positions(index), _positions(own)
        if record is not None and result is not None and not (origin.is_forecast and own.name == AHEAD):
            unit = " (s)" if index.dtype.kind == "m" else ""
            label = ("time" if unit else "") if index.name is None else str(index.name)
            return _TimeAxis(record, result, label + unit, getattr(index, "tz", None))
    first = steps if origin.is_forecast else steps - rows
    return _TimeAxis(np.arange(steps), np.arange(first, first + rows), "step")


def _positions(index: pd.Index) -> np.ndarray | None:
    """None for an index that is no time."""
    if isinstance(index, pd.MultiIndex) or not index.is_monotonic_increasing:
        return None
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.inferred_type == "date":
        index = pd.DatetimeIndex(index)
    if isinstance(index, pd.DatetimeIndex):
        return (index if index.tz is None else index.tz_convert(None)).to_numpy()
    if isinstance(index, pd.TimedeltaIndex):
        return index.total_seconds().to_numpy()
    return index.to_numpy(float) if index.dtype.kind in "iuf" else None


@contextmanager
def _axes(
    ax: Any, count: int, total: int, series: str, xlabel: str, zone: Any = None, height: float = 1.5
) -> Iterator[np.ndarray]:
    """The user's axes, which keep their look, or `count` new ones for some of `total` panels."""
    if ax is not None:
        axes = np.array(ax, dtype=object).ravel()
        if not len(axes) or not all(isinstance(each, Axes) for each in axes):
            raise InputError(f"ax must be matplotlib Axes or a list of them, but is a {type(ax).__name__}.")
        with matplotlib.rc_context(
            {key: x for key, x in drawing.style().items() if key.startswith(("text", "date"))}
        ):
            yield from _labelled(axes[:count], xlabel, zone)
        if (earlier := axes[0].figure).get_gid() == _OURS and earlier.legends:
            earlier.legends.pop()
            with matplotlib.rc_context(drawing.style()):
                drawing.add_legend(earlier)
        return
    from matplotlib import pyplot

    with matplotlib.rc_context(drawing.style()):
        figure = pyplot.figure(figsize=(9, height * count + 1.5), layout="constrained", gid=_OURS)
        yield from _labelled(figure.subplots(count, 1, sharex=True, squeeze=False)[:, 0], xlabel, zone)
        notes = [series] * bool(series) + [f"{total - count} more panels not shown"] * (total > count)
        if notes:
            figure.suptitle("; ".join(notes), fontsize="medium")
        figure.align_ylabels()
        drawing.add_legend(figure)


def _labelled(axes: np.ndarray, xlabel: str, zone: Any) -> Iterator[np.ndarray]:
    for each in axes if zone is not None else ():
        each.xaxis.axis_date(zone)
    yield axes
    label = axes[-1].set_xlabel(literal(xlabel))
    for text in (label, *(each.yaxis.label for each in axes)):
        text.set(usetex=False, parse_math=True)
