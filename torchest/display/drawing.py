"""Lines and bands, and the look that all figures share: those of `plot()`, and the command's."""

from typing import Any

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchest.display.text import Z95, shortened

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#666666")
_WIDE_FONTS = ("Noto Sans CJK SC", "Microsoft YaHei", "PingFang SC", "Arial Unicode MS")
_MOST_POINTS = 5000
_PAUSE = 10  # usual intervals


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
        "text.parse_math": True,
    }


def color(index: int) -> str:
    return _COLORS[index % len(_COLORS)]


def literal(text: str) -> str:
    """Users' text, which matplotlib must not read as a formula."""
    return shortened(text, 100).replace("$", r"\$")


def add_legend(figure: Figure) -> None:
    """One for all panels, below them."""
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


def draw_estimate(
    axes: Axes, time: np.ndarray, mean: np.ndarray, std: np.ndarray | None, shade: str, **style: Any
) -> np.ndarray:
    """A line with its 95% band. Returns the mean, with NaN where it is no estimate."""
    if std is not None:
        mean = np.where(_informed(std), mean, np.nan)
    # There is no estimate within a pause in uneven times, and a band drawn across it would be too narrow.
    breaks = pauses(time)
    broken_time, broken = np.insert(time, breaks, time[breaks]), np.insert(mean, breaks, np.nan)
    draw_line(axes, broken_time, broken, color=shade, zorder=3, **style)
    if std is not None:
        draw_band(axes, broken_time, broken, np.insert(std, breaks, np.nan), shade)
    return mean


def draw_measured(axes: Axes, time: np.ndarray, values: np.ndarray) -> None:
    draw_line(axes, time, values, color="#777777", label="measured", **dots(time))


def draw_white_band(axes: Axes, band: np.ndarray) -> None:
    """Within which the autocorrelations of white noise lie, at lags from 1."""
    lags = np.arange(1, len(band) + 1)
    axes.fill_between(lags, -band, band, color="#DDDDDD", label="95% band of white noise")


def dots(time: np.ndarray) -> dict[str, Any]:
    return {"linestyle": "", "marker": ".", "markersize": 4 if len(time) < 500 else 1.5}


def pauses(time: np.ndarray) -> np.ndarray:
    """The steps that follow an unusually long interval."""
    intervals = np.diff(time).astype(float)
    usual = np.median(intervals) if len(intervals) else 0
    return np.flatnonzero(intervals > _PAUSE * usual) + 1 if usual else np.zeros(0, dtype=int)


def _informed(std: np.ndarray) -> np.ndarray:
    """False where there is no estimate, and at a first step that only repeats a diffuse prior."""
    informed = np.isfinite(std)
    informed[0] &= not std[0] > 100 * std[1:][informed[1:]].max(initial=0) > 0
    return informed


def draw_line(axes: Axes, time: np.ndarray, values: np.ndarray, **style: Any) -> None:
    time, values = time[: len(values)], values[: len(time)]
    if len(time) > _MOST_POINTS:
        time, low, high = _envelope(time, values, values)
        time, values = time.repeat(2), np.column_stack([low, high]).ravel()
    axes.plot(time, values, **style)


def draw_band(axes: Axes, time: np.ndarray, mean: np.ndarray, std: np.ndarray, shade: str) -> None:
    reach = Z95 * np.where(np.isfinite(std), std, np.nan)
    if np.isnan(reach[: len(time)]).all():
        return
    low, high = (mean - reach)[: len(time)], (mean + reach)[: len(time)]
    # A diffuse start makes a few steps' bands huge. They run off the panel, and do not set its range.
    usual = reach[: len(time)] <= 2 * np.quantile(reach[np.isfinite(reach)], 0.98)
    limits = axes.dataLim.frozen()
    extremes = [low[usual].min(initial=np.inf), high[usual].max(initial=-np.inf)]
    if len(time) > _MOST_POINTS:
        time, low, high = _envelope(time, low, high)
    axes.fill_between(time, low, high, color=shade, alpha=0.2, linewidth=0)
    axes.dataLim.intervaly = (min(limits.y0, extremes[0]), max(limits.y1, extremes[1]))


def draw_allan_deviation(
    axes: Axes,
    tau: np.ndarray,
    deviation: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    model: np.ndarray | None = None,
) -> None:
    axes.plot(tau, deviation, "o", color="grey", markersize=4, label="the record, 95% interval")
    axes.vlines(tau, low, high, color="grey")
    if model is not None:
        axes.plot(tau, model, color=color(0), label="the model")
    axes.set(xscale="log", yscale="log" if (deviation > 0).any() else "linear")


def _envelope(
    time: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The extremes of neighbouring steps, so that thinning a long record hides no spike."""
    starts = np.arange(0, len(time), -(-2 * len(time) // _MOST_POINTS))
    return time[starts], np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)
