"""A sweep's results over the swept value."""

import warnings
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from torchest.display.drawing import color, literal, style
from torchest.runner.folder import atomically
from torchest.runner.report.figures.canvas import finish, fit_range, panels
from torchest.runner.report.summaries import Headline, Row

_MOST_LINES = 14


def save_sweep(
    path: Path, rows: list[Row], swept: list[str], names: list[str], shown: list[Headline]
) -> bool:
    """A panel for each headline, and a line for each scheme and value of the other keys. False if none."""
    rows = [row for row in rows if row.get("error") is None]
    if not shown:
        return False
    # A quantity reads better along an axis than a name does, and a seed is only a name.
    across = max(
        swept or ["scheme"],
        key=lambda key: (key != "seed", _is_numeric(rows, key), len({row[key] for row in rows})),
    )
    others = [key for key in (*names, *swept) if key != across and len({row[key] for row in rows}) > 1]
    lines: dict[str, list[Row]] = {}
    for row in rows:
        label = ", ".join(str(row[key]) if key in names else f"{key}={row[key]}" for key in others)
        lines.setdefault(label, []).append(row)
    values = list(dict.fromkeys(row[across] for row in rows))
    places = dict(zip(values, values if _is_numeric(rows, across) else range(len(values)), strict=True))

    with matplotlib.rc_context(style()), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure, axes = panels(len(shown), 2 if len(shown) == 4 else 3)
        for panel, (column, title) in zip(axes, shown, strict=True):
            for index, (label, own) in enumerate(list(lines.items())[:_MOST_LINES]):
                points = [(places[row[across]], row.get(column), row.get(f"{column}_stderr")) for row in own]
                x, y, error = np.array(sorted(points, key=lambda point: point[0]), dtype=float).T
                marker = ("o", "s")[index // 7] + ("-" if _is_numeric(rows, across) else "")
                if np.isfinite(y).any():
                    panel.errorbar(
                        x, y, error, fmt=marker, markersize=4, color=color(index), label=literal(label)
                    )
            panel.set(xlabel=literal(across), title=literal(title))
            _mark(panel, places, _is_numeric(rows, across))
            if title.startswith(("NEES", "NIS")):
                panel.axhline(1, color="black", linewidth=1)
            if panel.lines and title.startswith(("RMSE", "NEES", "NIS")):
                fit_range(panel)
        title = f"Sweep over {literal(across)}, ± one standard error"
        with atomically(path) as temporary:
            finish(figure, title, [], len(lines) - _MOST_LINES).savefig(temporary)
    return True


def _is_numeric(rows: list[Row], key: str) -> bool:
    return all(type(row[key]) in (int, float) for row in rows)


def _mark(panel: Axes, places: dict[Any, Any], is_numeric: bool) -> None:
    if is_numeric and 0 < 8 * min(places) < max(places):
        panel.set_xscale("log")
    if not is_numeric:
        panel.set_xticks(
            list(places.values()), [literal(str(name))[-30:] for name in places], rotation=20, ha="right"
        )
        panel.set_xlim(-0.5, len(places) - 0.5)
    elif len(places) <= 7:
        panel.set_xticks(list(places), [f"{value:g}" for value in places])
        panel.set_xticks([], minor=True)
