"""The first series' track from above."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchest.display.drawing import color, literal
from torchest.io import Record
from torchest.runner.montecarlo.result import Result
from torchest.runner.report.figures.canvas import Panel, extremes, finish, grid
from torchest.runner.report.result import Report

_MOST_POINTS = 20_000


def from_above(results: list[Result], report: Report) -> Figure | None:
    """None unless the record has positions."""
    for panel in panels(results, report):
        figure, ((axes,),) = grid(1, 1, 6.5)
        panel.draw(axes)
        return finish(figure, panel.title, results)
    return None


def panels(results: list[Result], report: Report) -> list[Panel]:
    record, title = report.record, f"Track from above{report.which_series}"
    return [Panel(title, partial(_draw, results, record))] if record and record.frame else []


def _draw(results: list[Result], record: Record, panel: Axes) -> None:
    """The fixes, and each scheme's fit to them."""
    assert record.frame is not None
    fixes = record.y[0, :, :2][~np.isnan(record.y[0, :, 0])]
    dots: dict[str, Any] = {"linestyle": "", "marker": ".", "markersize": 4 if len(fixes) < 500 else 1.5}
    panel.plot(*_thinned(fixes).T, color="#777777", label="measured", **dots)
    for index, result in enumerate(results):
        names = [f"{axis}_fit" for axis in record.frame.axes[:2]]
        if not result.failed[0] and all(name in result.columns for name in names):
            ahead = result.columns[names[0]].shape[1] - record.y.shape[1]  # the steps of a forecast
            path = np.column_stack([result.columns[name][0, : record.lengths[0] + ahead] for name in names])
            panel.plot(*_thinned(path).T, color=color(index), label=literal(result.label), zorder=3)
    panel.plot(0, 0, "o", color="black", markerfacecolor="none", markersize=10, label="first fix", zorder=4)
    latitude, longitude, _ = record.frame.origin[0]
    panel.set_xlabel(f"metres east of longitude {longitude:.6f}")
    panel.set_ylabel(f"metres north of latitude {latitude:.6f}")
    panel.set_aspect("equal", adjustable="datalim")


def _thinned(points: np.ndarray) -> np.ndarray:
    return points[np.union1d(*(extremes(axis, _MOST_POINTS // 2) for axis in points.T))]
