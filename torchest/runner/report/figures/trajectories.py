"""The first run's estimates over time, with their error bands."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchest.display.drawing import color, dots, draw_band, draw_estimate, draw_line, draw_measured, literal
from torchest.display.text import Z95
from torchest.io import Record
from torchest.runner.montecarlo.result import Result
from torchest.runner.report.figures.canvas import MOST_COMPONENTS, TRUTH, finish, grid, logarithmic
from torchest.runner.report.horizon import extended
from torchest.runner.report.result import OF_MEASUREMENTS, QUANTITIES, names_in

_MOST_OVERLAID = 3
_MOST_ROWS = 8


def estimates(results: list[Result], quantity: str, record: Record | None) -> Figure | None:
    """One row for each component. A simulation has the errors in a second column."""
    names = names_in(results, quantity)
    drawn = [(i, r) for i, r in enumerate(results) if r.tally.names(quantity) and not r.failed[0]]
    means = (result.example(quantity, name, "mean") for _, result in drawn for name in names)
    # A state that is switched off stays at zero, and would make an empty panel.
    if not drawn or (record and not any(mean is not None and mean.any() for mean in means)):
        return None
    apart = len(drawn) > _MOST_OVERLAID and len(drawn) * len(names) <= _MOST_ROWS
    groups = [[one] for one in drawn] if apart else [drawn]
    rows = [(name, group) for name in names[:MOST_COMPONENTS] for group in groups]
    has_truth = any(result.example(quantity, names[0], "truth") is not None for _, result in drawn)
    figure, axes = grid(len(rows), 1 + has_truth, 1.4 if apart else 2.0, sharex=True)
    for row, (name, group) in zip(axes, rows, strict=True):
        for position, (index, result) in enumerate(group):
            if result.example(quantity, name, "mean") is not None:
                _draw(row, result, quantity, name, record, color(index), position, len(group))
        row[0].set_ylabel(literal(name))
        if has_truth:
            row[1].set_ylabel("error")
        if apart:
            row[0].set_title(literal(group[0][1].label), loc="left")
        if quantity == "fading":
            logarithmic(row[0])
    if apart and len(names) == 1:
        for column in axes.T:
            limits = np.array([panel.get_ylim() for panel in column])
            column[0].set_ylim(limits.min(), limits.max())
            for panel in column[1:]:
                panel.sharey(column[0])
    for panel in axes[-1]:
        panel.set_xlabel(literal(record.time_name) if record else "step")
    banded = any(result.example(quantity, names[0], "std") is not None for _, result in drawn)
    title = f"{QUANTITIES[quantity]}{which_series(record)}{', with 95% bands' if banded else ''}"
    return finish(figure, title, results, len(names) - MOST_COMPONENTS)


def residuals(results: list[Result], record: Record | None) -> Figure | None:
    """What the fit leaves of each measurement: noise and outliers that a wide-ranging signal would hide."""
    names = names_in(results, "fit")
    drawn = [(i, r) for i, r in enumerate(results) if r.tally.names("fit") and not r.failed[0]]
    if record is None or not drawn:
        return None
    figure, axes = grid(min(len(names), MOST_COMPONENTS), 1, 2.0, sharex=True)
    time = record.plot_time(0)
    for (panel,), name in zip(axes, names, strict=False):
        for index, result in drawn:
            measured, fitted = (
                result.example("measurement", name, "value"),
                result.example("fit", name, "mean"),
            )
            if measured is not None and fitted is not None:
                left = measured[: len(time)] - fitted[: len(time)]
                draw_line(panel, time, left, color=color(index), label=literal(result.label), **dots(time))
                _mark_faults(panel, result, name, time, left)
        panel.set_ylabel(literal(name))
    axes[-1, 0].set_xlabel(literal(record.time_name))
    return finish(
        figure, f"Measurements less the fit{which_series(record)}", results, len(names) - MOST_COMPONENTS
    )


def which_series(record: Record | None) -> str:
    if record is None:
        return " in run 0"
    return f" for {literal(record.series_names[0])}" if len(record.lengths) > 1 else ""


def _draw(
    row: np.ndarray,
    result: Result,
    quantity: str,
    name: str,
    record: Record | None,
    shade: str,
    position: int,
    overlaid: int,
) -> None:
    # Earlier schemes are drawn wider, so that two which coincide both show.
    width, with_reference = (
        1.0 + 0.5 * (overlaid - 1 - position) * (overlaid <= _MOST_OVERLAID),
        position == 0,
    )
    mean, std, truth = (result.example(quantity, name, measure) for measure in ("mean", "std", "truth"))
    assert mean is not None
    time = extended(record, len(mean) - record.y.shape[1]).plot_time(0) if record else np.arange(len(mean))
    mean = draw_estimate(row[0], time, mean, std, shade, linewidth=width, label=literal(result.label))
    if record and std is not None and (end := record.lengths[0] - 1) < len(time) - 1:
        # A forecast's band is the point of the picture, however wide.
        row[0].axvline(time[end], color="grey", linestyle="--", linewidth=1, label="end of the data")
        if np.isfinite(ends := mean[len(time) - 1] + Z95 * std[len(time) - 1] * np.array([-1, 1])).all():
            row[0].update_datalim(np.c_[[0, 0], ends], updatex=False)
    if truth is not None:
        draw_line(row[1], time, mean - truth, color=shade, linewidth=0.8 * width)
        if std is not None:
            draw_band(row[1], time, 0 * mean, std, shade)
        if with_reference:
            draw_line(row[0], time, truth, **TRUTH, zorder=2)
    measured = result.example("measurement", name, "value")
    if quantity in OF_MEASUREMENTS and with_reference and measured is not None:
        draw_measured(row[0], time, measured)
    if quantity in OF_MEASUREMENTS:
        _mark_faults(row[0], result, name, time, measured)


def _mark_faults(axes: Axes, result: Result, name: str, time: np.ndarray, values: np.ndarray | None) -> None:
    outliers = result.example("measurement", name, "outlier")
    if outliers is not None and values is not None and len(steps := np.flatnonzero(outliers)):
        axes.plot(time[steps], values[steps], "x", color="#c1121f", markersize=5, label="outlier", zorder=4)
    lasting = result.example("faults", "lasting", "step")
    for step in () if lasting is None else lasting.astype(int):
        axes.axvline(time[step], color="#c1121f", linestyle=":", linewidth=1, label="jump or offset")
