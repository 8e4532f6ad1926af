"""The look that all figures share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from torchest.display.drawing import add_legend, literal
from torchest.runner.montecarlo.result import Result

MOST_COMPONENTS = 6
TRUTH: dict[str, Any] = {"color": "black", "linewidth": 1.0, "label": "truth"}

_WIDTH = 11.0


def grid(rows: int, columns: int, height: float = 2.0, **shared: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure((_WIDTH, max(rows * height + 1.1, 4.2)), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def panels(count: int, most_columns: int = 2) -> tuple[Figure, list[Axes]]:
    """`count` panels in rows of about equal length."""
    rows = -(-count // most_columns)
    figure, axes = grid(rows, -(-count // rows), 2.4)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def logarithmic(panel: Axes) -> None:
    """A logarithmic vertical axis, labelled 1, 2, 5, 10 where there is room."""
    panel.set_yscale("log")
    low, high = panel.get_ylim()
    if 2 * low < high < 300 * low:
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.yaxis.set_major_formatter("{x:g}")
        panel.yaxis.set_minor_formatter("")


def fit_range(panel: Axes) -> None:
    """From zero, or logarithmic where the curves span orders of magnitude, upwards or downwards."""
    values = np.concatenate([np.asarray(line.get_ydata(), dtype=float) for line in panel.lines])
    values = values[np.isfinite(values) & (values > 0)]
    if len(values) and values.max() > 20 * np.quantile(values, 0.1, method="lower"):
        logarithmic(panel)
    elif len(values):
        panel.set_ylim(0, max(1.15 * values.max(), panel.get_ylim()[1]))


def finish(figure: Figure, title: str, results: list[Result], left_out: int = 0) -> Figure:
    """Add the title, and one legend for all panels."""
    scenario = results[0].method.scenario.label if results else ""
    more = f" ({left_out} more not shown)" if left_out > 0 else ""
    figure.suptitle((f"{literal(scenario)}. " if scenario else "") + title + more, fontweight="bold")
    add_legend(figure)
    return figure
