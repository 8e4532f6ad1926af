"""The main results as pictures small enough to read on TensorBoard's first page, which shows no text."""

import io
import warnings
from collections.abc import Iterator

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torchest.display.drawing import color, literal, style
from torchest.runner.montecarlo.result import Result
from torchest.runner.montecarlo.statistics import Statistic
from torchest.runner.montecarlo.tally import Key
from torchest.runner.report.result import QUANTITIES, STAGES, names_in, score_title
from torchest.runner.report.tables.digits import with_error

_MOST_CARDS, _MOST_ROWS = 6, 7
_INCHES = (3.0, 2.1)

Rows = list[tuple[str, Statistic]]


def summary_cards(results: list[Result], simulated: bool) -> list[tuple[str, bytes]]:
    """Titles and PNG files. A study has a card for each error, and a data file one for each scheme."""
    cards = list(_of_study(results) if simulated else _of_record(results))[:_MOST_CARDS]
    with matplotlib.rc_context(style()), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        return [(title, _drawn(title, rows, bars=simulated)) for title, rows in cards if rows]


def _of_study(results: list[Result]) -> list[tuple[str, Rows]]:
    def cards(group: str, names: list[str], statistic: str) -> list[tuple[str, Rows]]:
        found = {
            name: [r.statistics.get(group, {}).get(name, {}).get(statistic) for r in results]
            for name in names
        }
        return [
            (
                score_title(name) if group == "score" else f"RMSE of {name}",
                [(result.label, value) for result, value in zip(results, values, strict=True) if value],
            )
            for name, values in found.items()
            if any(values)
        ]

    errors = [
        card
        for group in ("parameter", *QUANTITIES)
        for card in cards(group, names_in(results, group), "rmse")
    ]
    honesty = cards(
        "score", [name for name in names_in(results, "score") if name.startswith("nees")][:2], "mean"
    )
    return errors[: _MOST_CARDS - len(honesty)] + honesty


def _of_record(results: list[Result]) -> Iterator[tuple[str, Rows]]:
    for result in results:
        first, rows = {key: float(values[0]) for key, values in result.tally.per_run.items()}, []
        for key, value in first.items():
            if key.measure == "estimate":
                rows.append((key.name, Statistic(value, first.get(key._replace(measure="stderr"), np.nan))))
        checks = [(f"NIS, {title}", Key("diagnostics", stage, "nis")) for stage, title in STAGES.items()]
        checks.append((score_title("log_likelihood"), Key("score", "log_likelihood", "value")))
        shown = [(title, Statistic(first[key])) for title, key in checks if key in first]
        yield (
            result.label + ", first series" * (len(result.failed) > 1),
            rows[: _MOST_ROWS - len(shown)] + shown,
        )


def _drawn(title: str, rows: Rows, bars: bool) -> bytes:
    figure = Figure(_INCHES)
    more = f" ({len(rows) - _MOST_ROWS} more)" if len(rows) > _MOST_ROWS else ""
    figure.text(0.02, 0.92, literal(title[:30]) + more, fontweight="bold")
    rows = rows[:_MOST_ROWS]
    largest = max((value for _, (value, _) in rows if np.isfinite(value)), default=0)
    for index, (label, statistic) in enumerate(rows):
        height = 0.80 - index * min(0.17, 0.84 / len(rows))
        number = with_error(statistic)
        figure.text(0.02, height, literal(label[: max(12, 41 - len(number))]), fontsize=8.5)
        figure.text(0.98, height, number, fontsize=8.5, ha="right")
        if bars and largest > 0 and np.isfinite(statistic.value):
            span = 0.02, 0.02 + 0.96 * statistic.value / largest
            figure.add_artist(
                Line2D(span, [height - 0.032] * 2, linewidth=3, color=color(index), solid_capstyle="butt")
            )
    file = io.BytesIO()
    figure.savefig(file, format="png")
    return file.getvalue()
