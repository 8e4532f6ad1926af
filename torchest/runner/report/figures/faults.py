"""The events that a detector found: where, when and how large."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

import torchest as te
from torchest.display.drawing import color, draw_measured, literal
from torchest.models.validation.matrices import over_time
from torchest.runner.montecarlo.result import Result
from torchest.runner.montecarlo.tally import Event
from torchest.runner.report.figures.canvas import ALARM, Panel
from torchest.runner.report.result import OF_MEASUREMENTS, Report

_MOST_LABELS, _MOST_ALARMS = 5, 3000
_MARKERS = {"spike": "^", "offset": "s", "jump": "o"}


def alarms(results: list[Result]) -> list[Panel]:
    """For each scheme of a study, the time and size of its alarms, around those of the true faults."""

    def draw(index: int, result: Result, axes: Axes) -> None:
        events = (result.tally.events or [])[:_MOST_ALARMS]
        groups = {kind: [e for e in events if e["fault"] and e["kind"] == kind] for kind in _MARKERS}
        for kind, own in (groups | {"false alarm": [e for e in events if not e["fault"]]}).items():
            if own:
                shade = color([*_MARKERS].index(kind)) if kind in _MARKERS else ALARM
                places = [e["step"] for e in own], [e["size"] for e in own]
                axes.plot(*places, _MARKERS.get(kind, "x"), markersize=3, alpha=0.6, color=shade, label=kind)
        for fault in result.statistics.get("fault", {}).values():
            true = fault["true_step"].value, fault["true_size"].value
            axes.plot(*true, "+", color="black", markersize=13, label="truth")
        axes.axhline(0, color="grey", linewidth=0.8)
        axes.set(xlabel="step", ylabel="size", xlim=(0, result.method.scenario.steps))

    return [
        Panel(f"Alarms: {result.label}", partial(draw, index, result))
        for index, result in enumerate(results)
        if result.tally.events is not None and "false_alarms" in result.tally.names("score")
    ]


def events(results: list[Result], report: Report) -> list[Panel]:
    """Each sensor's first series with its own events. Where there is a fit, that figure has them."""

    def draw(result: Result, name: str, axes: Axes) -> None:
        values = result.example("measurement", name, "value")
        assert values is not None
        draw_measured(axes, time := report.time(len(values)), values)
        mark(axes, result, "fit", name, time, values)
        axes.set(xlabel=literal(report.time_label), ylabel=literal(result.with_unit(name)))

    drawn = [r for r in results if r.tally.events is not None and not r.tally.names("fit")]
    return [
        Panel(f"{name}: {result.label}", partial(draw, result, name))
        for name in results[0].method.system.names["measurement"]
        for result in drawn
    ]


def mark(
    axes: Axes, result: Result, quantity: str, name: str, time: np.ndarray, values: np.ndarray | None
) -> None:
    """The outliers and events of the first series that concern this sensor or state, with their sizes."""
    is_sensor = quantity in OF_MEASUREMENTS
    own = [
        event
        for event in result.tally.events or ()
        if event["series"] == 0
        and (
            _shows_in(event, name, result) if is_sensor else (event["kind"], event["name"]) == ("jump", name)
        )
    ]
    outliers = result.example("measurement", name, "outlier") if is_sensor else None
    spikes = (
        [e["step"] for e in own if e["kind"] == "spike"] if outliers is None else np.flatnonzero(outliers)
    )
    if values is not None and len(spikes):
        axes.plot(time[spikes], values[spikes], "x", color=ALARM, markersize=5, label="outlier", zorder=4)
    for event in (event for event in own if event["kind"] != "spike"):
        dashes = ":" if event["kind"] == "jump" else "--"
        axes.axvline(time[event["step"]], color=ALARM, linestyle=dashes, linewidth=1, label=event["kind"])
    largest = sorted(own, key=lambda e: (e["kind"] == "spike", -abs(e["size"])))[:_MOST_LABELS]
    for number, event in enumerate(sorted(largest, key=lambda event: event["step"])):
        place = f" in {event['name']}" if event["name"] != name else ""
        axes.text(
            time[event["step"]],
            0.98 - 0.13 * (number % 3),
            literal(f" {event['kind']}{place} {event['size']:+.3g} "),
            transform=axes.get_xaxis_transform(),
            horizontalalignment="right" if event["step"] > 0.6 * len(time) else "left",
            verticalalignment="top",
            color=ALARM,
            fontsize="small",
            bbox={"color": "white", "alpha": 0.7, "pad": 0},
            in_layout=False,
            zorder=5,
        )


def _shows_in(event: Event, sensor: str, result: Result) -> bool:
    """A jump is marked on the sensors that read its state, or on all if none is known to."""
    if event["kind"] != "jump":
        return event["name"] == sensor
    system = result.method.system
    if not isinstance(system.model, te.LinearModel):
        return True
    reads = over_time(system.model.C)[..., event["index"]].reshape(-1, system.model.sensors).any(0)
    return bool(reads[system.names["measurement"].index(sensor)] or not reads.any())
