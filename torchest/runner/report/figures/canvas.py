"""The look that all figures share."""

from typing import Any

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from torchest.runner.montecarlo.result import Result
from torchest.runner.report.terminal import printable

MOST_COMPONENTS = 6
TRUTH: dict[str, Any] = {"color": "black", "linewidth": 1.0, "label": "truth"}

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#666666")
_WIDE_FONTS = ("Noto Sans CJK SC", "Microsoft YaHei", "PingFang SC", "Arial Unicode MS")
_WIDTH = 11.0


def style() -> Any:
    installed = {font.name for font in font_manager.fontManager.ttflist}
    return {
        "font.family": ["DejaVu Sans", *(name for name in _WIDE_FONTS if name in installed)],
        "font.size": 10,
        "axes.titlesize": 10,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.grid": True,
        "axes.axisbelow": True,
        "axes.formatter.limits": (-4, 6),
        "grid.color": "#EBEBEB",
        "lines.linewidth": 1.2,
        "legend.frameon": False,
        "savefig.dpi": 100,
        "date.converter": "concise",
        "text.usetex": False,
    }


def color(index: int) -> str:
    return _COLORS[index % len(_COLORS)]


def literal(text: str) -> str:
    """Users' text, which matplotlib must not read as a formula."""
    text = printable(text)
    return (text if len(text) <= 100 else text[:97] + "...").replace("$", r"\$")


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
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(
            entries.values(),
            entries.keys(),
            loc="outside lower center",
            ncols=len(entries) if len(entries) <= 6 else 4,
        )
    return figure
