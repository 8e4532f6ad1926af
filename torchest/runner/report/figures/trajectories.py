"""The first run's estimates over time, with their error bands."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchest.display.drawing import (
    color,
    dots,
    draw_allan_deviation,
    draw_band,
    draw_estimate,
    draw_line,
    draw_measured,
    literal,
)
from torchest.display.text import Z95
from torchest.runner.montecarlo.result import Result
from torchest.runner.report.figures.canvas import MOST_COMPONENTS, TRUTH, Panel, finish, grid, logarithmic
from torchest.runner.report.figures.faults import mark
from torchest.runner.report.result import OF_MEASUREMENTS, QUANTITIES, Report, names_in

_MOST_OVERLAID = 3
_MOST_ROWS = 8


def _drawn(results: list[Result], quantity: str, report: Report) -> list[tuple[int, Result]]:
    """The schemes that have an estimate in the first series, with the numbers of their colours."""
    drawn = [(i, r) for i, r in enumerate(results) if r.tally.names(quantity) and not r.failed[0]]
    means = (r.example(quantity, name, "mean") for _, r in drawn for name in r.tally.names(quantity))
    # A state that is switched off stays at zero, and would make an empty panel.
    return drawn if report.record is None or any(mean is not None and mean.any() for mean in means) else []


def panels(results: list[Result], quantity: str, report: Report) -> list[Panel]:
    """One for each component, with all the schemes."""

    def draw(name: str, axes: Axes) -> None:
        _draw([axes], drawn, quantity, name, report)
        axes.set_xlabel(literal(report.time_label))

    drawn = _drawn(results, quantity, report)
    names = names_in([result for _, result in drawn], quantity)
    return [Panel(f"{name}{report.which_series}, 95% band", partial(draw, name)) for name in names]


def estimates(results: list[Result], quantity: str, report: Report) -> Figure | None:
    """One row for each component. A simulation has the errors in a second column."""
    names = names_in(results, quantity)
    if not (drawn := _drawn(results, quantity, report)):
        return None
    apart = len(drawn) > _MOST_OVERLAID and len(drawn) * len(names) <= _MOST_ROWS
    groups = [[one] for one in drawn] if apart else [drawn]
    rows = [(name, group) for name in names[:MOST_COMPONENTS] for group in groups]
    has_truth = any(result.example(quantity, names[0], "truth") is not None for _, result in drawn)
    figure, axes = grid(len(rows), 1 + has_truth, 1.4 if apart else 2.0, sharex=True)
    for row, (name, group) in zip(axes, rows, strict=True):
        _draw(list(row), group, quantity, name, report)
        if has_truth:
            row[1].set_ylabel("error")
        if apart:
            row[0].set_title(literal(group[0][1].label), loc="left")
    if apart and len(names) == 1:
        for column in axes.T:
            limits = np.array([panel.get_ylim() for panel in column])
            column[0].set_ylim(limits.min(), limits.max())
            for panel in column[1:]:
                panel.sharey(column[0])
    for panel in axes[-1]:
        panel.set_xlabel(literal(report.time_label))
    banded = any(result.example(quantity, names[0], "std") is not None for _, result in drawn)
    title = f"{QUANTITIES[quantity]}{report.which_series}{', with 95% bands' if banded else ''}"
    return finish(figure, title, results, len(names) - MOST_COMPONENTS)


def residuals(results: list[Result], report: Report) -> Figure | None:
    """What the fit leaves of each measurement: noise and outliers that a wide-ranging signal would hide."""
    names = names_in(results, "fit")
    drawn = [(i, r) for i, r in enumerate(results) if r.tally.names("fit") and not r.failed[0]]
    if report.record is None or not drawn:
        return None
    figure, axes = grid(min(len(names), MOST_COMPONENTS), 1, 2.0, sharex=True)
    time = report.record.plot_time(0)
    for (panel,), name in zip(axes, names, strict=False):
        for index, result in drawn:
            measured, fitted = (
                result.example("measurement", name, "value"),
                result.example("fit", name, "mean"),
            )
            if measured is not None and fitted is not None:
                left = measured[: len(time)] - fitted[: len(time)]
                draw_line(panel, time, left, color=color(index), label=literal(result.label), **dots(time))
                mark(panel, result, "fit", name, time, left)
        panel.set_ylabel(literal(results[0].with_unit(name)))
    axes[-1, 0].set_xlabel(literal(report.time_label))
    title = f"Measurements less the fit{report.which_series}"
    return finish(figure, title, results, len(names) - MOST_COMPONENTS)


def allan_deviations(results: list[Result]) -> list[Panel]:
    """One for each scheme that fitted a list of terms."""

    def draw(result: Result, name: str, axes: Axes) -> None:
        measures = ("tau", "deviation", "low", "high", "model")
        draw_allan_deviation(
            axes, *(np.asarray(result.example("allan_deviation", name, x)) for x in measures)
        )
        unit = result.method.told.values().get("time_unit")
        axes.set_xlabel(literal("averaging time" + (f" [{unit}]" if unit else "")))
        axes.set_ylabel(literal(result.with_unit(name)))

    return [
        Panel(r.label, partial(draw, r, name)) for r in results for name in r.tally.names("allan_deviation")
    ]


def _draw(row: list[Axes], group: list[tuple[int, Result]], quantity: str, name: str, report: Report) -> None:
    """The estimates of one component. A second panel gets their errors."""
    group = [(index, result) for index, result in group if result.example(quantity, name, "mean") is not None]
    for position, (index, result) in enumerate(group):
        mean, std, truth = (result.example(quantity, name, measure) for measure in ("mean", "std", "truth"))
        assert mean is not None
        time, shade = report.time(len(mean)), color(index)
        mean = draw_estimate(
            row[0],
            time,
            mean[: len(time)],
            None if std is None else std[: len(time)],
            shade,
            label=literal(result.label),
        )
        if report.record and std is not None and (end := report.record.lengths[0] - 1) < len(time) - 1:
            # A forecast's band is the point of the picture, however wide.
            row[0].axvline(time[end], color="grey", linestyle="--", linewidth=1, label="end of the data")
            if np.isfinite(ends := mean[-1] + Z95 * std[len(time) - 1] * np.array([-1, 1])).all():
                row[0].update_datalim(np.c_[[0, 0], ends], updatex=False)
        if truth is not None and len(row) > 1:
            draw_line(row[1], time, mean - truth, color=shade, linewidth=0.8)
            if std is not None:
                draw_band(row[1], time, 0 * mean, std, shade)
        measured = result.example("measurement", name, "value") if quantity in OF_MEASUREMENTS else None
        if position == 0 and truth is not None:
            draw_line(row[0], time, truth, **TRUTH, zorder=2)
        if position == 0 and measured is not None:
            draw_measured(row[0], time, measured)
        mark(row[0], result, quantity, name, time, measured)
        row[0].set_ylabel(literal(result.with_unit(name)))
    if quantity in ("fading", "variances"):
        logarithmic(row[0])
