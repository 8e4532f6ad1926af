"""Whether the errors are what the estimators say they are."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchest.display.drawing import color, draw_line, draw_white_band, literal
from torchest.runner.montecarlo.result import Result
from torchest.runner.montecarlo.statistics import curve
from torchest.runner.montecarlo.tally import Key
from torchest.runner.report.figures.canvas import Panel, draw_mean, finish, fit_range, grid
from torchest.runner.report.result import STAGES, Report, names_in, score_title

_MOST_SENSORS = 4


def errors(results: list[Result], quantity: str) -> list[Panel]:
    """The Monte Carlo RMSE at each step, beside the standard deviation that each scheme reports."""

    def draw(key: Key, axes: Axes) -> None:
        _draw_curves(results, key, axes)
        for index, result in enumerate(results):
            if (reported := key._replace(measure="reported_std")) in result.tally.curves:
                values = curve(result.tally, reported)[0]
                draw_line(axes, np.arange(len(values)), values, color=color(index), linestyle="--")
        if any(line.get_linestyle() == "--" for line in axes.lines):
            axes.plot([], [], "--", color="grey", label="reported std")
        axes.set_ylabel("RMSE")
        fit_range(axes)

    keys = (Key(quantity, name, "rmse") for name in names_in(results, quantity))
    return [Panel(f"RMSE of {key.name}", partial(draw, key)) for key in keys if _is_scored(results, key)]


def consistency(results: list[Result]) -> list[Panel]:
    def draw(key: Key, axes: Axes) -> None:
        _draw_curves(results, key, axes)
        axes.axhline(1, color="black", linewidth=1, label="expected", zorder=4)
        axes.set_ylabel("per degree of freedom")
        fit_range(axes)

    keys = (Key("score", name, "value") for name in names_in(results, "score"))
    return [Panel(score_title(key.name), partial(draw, key)) for key in keys if _is_scored(results, key)]


def _is_scored(results: list[Result], key: Key) -> bool:
    return any(result.tally.curves[key][0].any() for result in results if key in result.tally.curves)


def _draw_curves(results: list[Result], key: Key, axes: Axes) -> None:
    for index, result in enumerate(results):
        if key in result.tally.curves:
            own = curve(result.tally, key)
            draw_mean(axes, np.arange(len(own[0])), own, color(index), label=literal(result.label))
    axes.set_xlabel("step")


def autocorrelations(results: list[Result], report: Report) -> Figure | None:
    """A row for each sensor, and a column for each stage, such as before and after tuning."""
    sensors, stages = names_in(results, "autocorrelation"), names_in(results, "diagnostics")
    if not sensors:
        return None
    figure, axes = grid(len(sensors[:_MOST_SENSORS]), len(stages), sharex=True, sharey="row")
    for row, sensor in zip(axes, sensors, strict=False):
        for panel, stage in zip(row, stages, strict=True):
            for index, result in enumerate(results):
                values, band = (result.example(group, sensor, stage) for group in ("autocorrelation", "band"))
                if values is None or band is None:
                    continue
                lags = np.arange(1, len(values) + 1)
                if not panel.lines:
                    draw_white_band(panel, band)
                panel.plot(lags, values, "o-", markersize=3, color=color(index), label=literal(result.label))
            panel.set_title(f"{literal(sensor)}, covariances {STAGES[stage]}")
        row[0].set_ylabel("autocorrelation")
    for panel in axes[-1]:
        panel.set_xlabel("lag")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    title = f"Innovations{report.which_series}: mostly inside the band if the model is right"
    return finish(figure, title, results, len(sensors) - _MOST_SENSORS)
