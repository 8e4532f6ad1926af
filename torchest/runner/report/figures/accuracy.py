"""Whether the errors are what the estimators say they are."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchest.display.drawing import color, draw_white_band, literal
from torchest.io import Record
from torchest.runner.montecarlo.result import Result
from torchest.runner.montecarlo.statistics import binned_curve
from torchest.runner.montecarlo.tally import Key
from torchest.runner.report.figures.canvas import MOST_COMPONENTS, finish, fit_range, grid, panels
from torchest.runner.report.figures.trajectories import which_series
from torchest.runner.report.result import QUANTITIES, STAGES, names_in, score_title

_MOST_SENSORS = 4


def errors(results: list[Result], quantity: str) -> Figure | None:
    """The Monte Carlo RMSE at each step, beside the standard deviation that each scheme reports."""
    names = [
        name
        for name in names_in(results, quantity)
        if any(Key(quantity, name, "rmse") in result.tally.curves for result in results)
    ]
    if not names:
        return None
    figure, axes = panels(len(names[:MOST_COMPONENTS]))
    for panel, name in zip(axes, names, strict=False):
        for index, result in enumerate(results):
            rmse, reported = Key(quantity, name, "rmse"), Key(quantity, name, "reported_std")
            if rmse in result.tally.curves:
                panel.plot(*binned_curve(result.tally, rmse), color=color(index), label=literal(result.label))
            if reported in result.tally.curves:
                panel.plot(*binned_curve(result.tally, reported), color=color(index), linestyle="--")
        panel.set(xlabel="step", ylabel="RMSE", title=literal(name))
        fit_range(panel)
    title = f"{QUANTITIES[quantity]}: RMSE over the runs (solid) and reported standard deviation (dashed)"
    return finish(figure, title, results, len(names) - MOST_COMPONENTS)


def consistency(results: list[Result]) -> Figure | None:
    keys = list(
        dict.fromkeys(key for result in results for key in result.tally.curves if key.group == "score")
    )
    if not keys:
        return None
    figure, axes = panels(len(keys))
    for panel, key in zip(axes, keys, strict=True):
        for index, result in enumerate(results):
            if key in result.tally.curves:
                panel.plot(*binned_curve(result.tally, key), color=color(index), label=literal(result.label))
        panel.axhline(1, color="black", linewidth=1, label="expected")
        panel.set(xlabel="step", ylabel="mean per degree of freedom", title=score_title(key.name))
        fit_range(panel)
    return finish(figure, "Consistency: near 1 where the reported covariances are right", results)


def autocorrelations(results: list[Result], record: Record | None) -> Figure | None:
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
    title = f"Innovations{which_series(record)}: mostly inside the band if the model is right"
    return finish(figure, title, results, len(sensors) - _MOST_SENSORS)
