"""The look that all figures share."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from torchest.display.drawing import add_legend, draw_band, draw_line, literal, style
from torchest.runner.folder import atomically
from torchest.runner.montecarlo.result import Result

MOST_COMPONENTS = 6
TRUTH: dict[str, Any] = {"color": "black", "linewidth": 1.0, "label": "truth"}
ALARM = "#c1121f"

_WIDTH = 11.0
# Lines that are within this share of a panel's height of each other look like one.
_CLOSE = 0.01


class Panel(NamedTuple):
    """One plot, which can be part of a figure or a card of its own."""

    title: str
    draw: Callable[[Axes], None]


@contextmanager
def drawing(**more: Any) -> Iterator[None]:
    # Journals refuse the Type 3 fonts that a PDF gets by default.
    with matplotlib.rc_context(style() | {"pdf.fonttype": 42} | more), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        yield


def save(figure: Figure, path: Path, formats: list[str]) -> list[Path]:
    """As a PNG file, and beside it in each vector format that was asked for."""
    logging.getLogger("fontTools").setLevel(logging.WARNING)  # Hydra would print a line for each glyph.
    paths = [path, *(path.with_suffix(f".{kind}") for kind in formats if kind != "tex")]
    for own in paths:
        with atomically(own) as temporary:
            figure.savefig(temporary)
    return paths


def grid(rows: int, columns: int, height: float = 2.0, **shared: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure((_WIDTH, max(rows * height + 1.1, 4.2)), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def of_panels(
    panels: list[Panel], title: str, results: list[Result], most_columns: int = 2, most: int = MOST_COMPONENTS
) -> Figure | None:
    """In rows of about equal length."""
    if not (shown := panels[:most]):
        return None
    rows = -(-len(shown) // most_columns)
    figure, axes = grid(rows, -(-len(shown) // rows), 2.4)
    for spare in axes.flat[len(shown) :]:
        spare.remove()
    for own, panel in zip(axes.flat, shown, strict=False):
        panel.draw(own)
        own.set_title(literal(panel.title))
    return finish(figure, title, results, len(panels) - most)


def draw_mean(
    axes: Axes, time: np.ndarray, curve: tuple[np.ndarray, np.ndarray], shade: str, **style: Any
) -> None:
    """A statistic over the runs, in the 95% band of its Monte Carlo error."""
    draw_line(axes, time, curve[0], color=shade, **style)
    draw_band(axes, time, *curve, shade)


def logarithmic(panel: Axes) -> None:
    """A logarithmic vertical axis, labelled 1, 2, 5, 10 where there is room."""
    panel.set_yscale("log")
    values = _positive_values(panel)
    low, high = (values.min() / 1.3, values.max() * 1.3) if len(values) else (0.1, 10)
    panel.set_ylim(low, high)  # A band may reach down to zero.
    if high < 300 * low:
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 4 * low else range(1, 10)))
        panel.yaxis.set_major_formatter("{x:g}")
        panel.yaxis.set_minor_formatter("")


def fit_range(panel: Axes, span: float = 20) -> None:
    """From zero, or logarithmic where the curves span more than this factor, upwards or downwards."""
    values = _positive_values(panel)
    if len(values) and values.max() > span * np.quantile(values, 0.1, method="lower"):
        logarithmic(panel)
    elif len(values):
        panel.set_ylim(0, max(1.15 * values.max(), panel.get_ylim()[1]))


def _positive_values(panel: Axes) -> np.ndarray:
    values = np.concatenate([[], *(np.asarray(line.get_ydata(), dtype=float) for line in panel.lines)])
    return values[np.isfinite(values) & (values > 0)]


def extremes(values: np.ndarray, most: int) -> np.ndarray:
    """At most so many steps: the lowest and the highest of each stretch, so that no spike is dropped."""
    if len(values) <= most:
        return np.arange(len(values))
    width = -(-2 * len(values) // (most - 2))
    stretches = np.pad(values, (0, -len(values) % width), mode="edge").reshape(-1, width)
    places = [np.where(np.isfinite(stretches), sign * stretches, np.inf).argmin(1) for sign in (1, -1)]
    return np.unique([0, *(np.array(places) + width * np.arange(len(stretches))).flat, len(values) - 1])


def reveal(panel: Axes) -> None:
    """Widen each line that a later one of another colour covers, so that both show."""
    scaled = panel.yaxis.get_transform().transform
    close = _CLOSE * np.ptp(scaled(np.array(panel.get_ylim())))
    lines = [(line, scaled(np.asarray(line.get_ydata(), dtype=float))) for line in panel.lines]
    lines.sort(key=lambda pair: -pair[0].get_zorder() - 1e-6 * panel.lines.index(pair[0]))
    for index, (line, own) in enumerate(lines):
        for upper, other in lines[:index]:
            is_alike = upper.get_linestyle() == line.get_linestyle() and own.shape == other.shape
            if (
                is_alike
                and upper.get_color() != line.get_color()
                and np.array_equal(line.get_xdata(), upper.get_xdata())
            ):
                known = np.isfinite(own)
                if known.any() and (np.abs(own[known] - other[known]) < close).mean() > 0.9:
                    line.set_linewidth(max(line.get_linewidth(), upper.get_linewidth() + 1.6))
                    line.set_markersize(max(line.get_markersize(), upper.get_markersize() + 2))


def finish(figure: Figure, title: str, results: list[Result], left_out: int = 0) -> Figure:
    """Add the title, and one legend for all panels."""
    scenario = results[0].method.scenario.label if results else ""
    more = f" ({left_out} more not shown)" if left_out > 0 else ""
    figure.suptitle(
        (f"{literal(scenario)}. " if scenario else "") + title.replace("$", r"\$") + more, fontweight="bold"
    )
    add_legend(figure)
    for panel in figure.axes:
        reveal(panel)
    return figure
