"""A sweep's results over the swept value."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torchest.display.drawing import color, literal
from torchest.runner.report.figures.canvas import Panel, drawing, fit_range, logarithmic, of_panels, save
from torchest.runner.report.headlines import Headline, Overview, described, label_of
from torchest.runner.report.summaries import Row

_MOST_LINES = 14
# An axis is logarithmic if its values span more than this factor.
_DECADE = 8


def save_sweep(path: Path, overview: Overview, formats: list[str]) -> list[Path]:
    """A panel for each headline. Those of the errors have their ratios to the bound beneath them."""
    headlines, columns = overview.leading(6), 3
    if ratios := overview.among("ratio")[:4]:
        errors = [h for h in overview.among("error") if h.name in {ratio.name for ratio in ratios}]
        headlines, columns = errors + ratios, max(len(ratios), 2)
    elif len(headlines) == 4:
        columns = 2
    title = f"Sweep over {across(overview)}, ± one standard error"
    if (more := len(_lines(overview)) - _MOST_LINES) > 0:
        title += f" ({more} more lines not shown)"
    with drawing():
        figure = of_panels(panels(overview, headlines), title, [], columns, len(headlines))
        return [] if figure is None else save(figure, path, formats)


def panels(overview: Overview, headlines: list[Headline]) -> list[Panel]:
    return [Panel(headline.title, partial(_draw, overview, headline)) for headline in headlines]


def across(overview: Overview) -> str:
    """The key to plot against. A quantity suits an axis better than a name does, and a seed is a name."""
    return max(
        overview.swept or ["scheme"],
        key=lambda key: (key != "seed", _is_numeric(overview, key), len(overview.values(key))),
    )


def _is_numeric(overview: Overview, key: str) -> bool:
    return all(type(value) in (int, float) for value in overview.values(key))


def _lines(overview: Overview) -> dict[str, list[Row]]:
    """One for each scheme and each value of the other keys."""
    others, lines = overview.varying(across(overview)) or ["scheme"], dict[str, list[Row]]()
    for row in overview.rows:
        lines.setdefault(described(row, others), []).append(row)
    return lines


def _draw(overview: Overview, headline: Headline, axes: Axes) -> None:
    key = across(overview)
    is_numeric, values = _is_numeric(overview, key), overview.values(key)
    places = dict(zip(values, values if is_numeric else range(len(values)), strict=True))
    bounds = set()
    for index, (label, rows) in enumerate(list(_lines(overview).items())[:_MOST_LINES]):
        points = sorted((places[row[key]], *headline.of(row), headline.bound(row)) for row in rows)
        x, y, error, bound = np.array(points, dtype=float).T
        if np.isfinite(y).any():
            marker = "osD^v<>"[index % 7] + ("-", ":")[index // 7] * is_numeric
            axes.errorbar(x, y, error, fmt=marker, markersize=4, color=color(index), label=literal(label))
        if np.isfinite(bound).any() and (drawn := str(np.c_[x, bound])) not in bounds:
            bounds.add(drawn)
            look = "k--" if is_numeric and len(x) > 1 else "k_"
            axes.plot(x, bound, look, linewidth=1, markersize=16, label="Cramér-Rao bound", zorder=4)
    if headline.kind == "ratio":
        axes.axhline(1, color="black", linestyle="--", linewidth=1, label="Cramér-Rao bound", zorder=4)
    elif headline.kind == "consistency":
        axes.axhline(1, color="black", linewidth=1, label="expected")
    axes.set_xlabel(literal(key))
    _mark(axes, places, [label_of(overview.only(key, value).rows[0], key) for value in values], is_numeric)
    known = [value for row in overview.rows if np.isfinite(value := headline.of(row).value)]
    if headline.kind in ("error", "ratio") and axes.get_xscale() == "log":
        logarithmic(axes)
    elif headline.kind in ("error", "ratio", "consistency") or 0 < _DECADE * min(known) < max(known):
        fit_range(axes, _DECADE)


def _mark(axes: Axes, places: dict[Any, Any], labels: list[str], is_numeric: bool) -> None:
    if not is_numeric:
        axes.set_xticks(list(places.values()), [literal(x[-30:]) for x in labels], rotation=20, ha="right")
        axes.set_xlim(-0.5, len(places) - 0.5)
        return
    sizes = [abs(value) for value in places if value]
    if sizes and _DECADE * min(sizes) < max(sizes):
        if min(places) > 0:
            axes.set_xscale("log")
        elif _DECADE**2 * min(sizes) < max(sizes):
            axes.set_xscale("symlog", linthresh=min(sizes))
    if len(places) <= 7:
        axes.set_xticks(list(places), [f"{value:g}" for value in places])
        axes.set_xticks([], minor=True)
