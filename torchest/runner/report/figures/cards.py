"""TensorBoard's first page. It shows no text and shrinks each figure, so the results are drawn to its size.

Two cards are in view on a small screen. They have the conclusion, and any warnings follow them.
"""

import io
import math
import textwrap
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, zip_longest
from typing import NamedTuple

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image

from torchest.display.drawing import color, literal
from torchest.display.text import counted, printable, shortened
from torchest.runner.montecarlo.result import Result
from torchest.runner.report.figures import accuracy, covariances, faults, sweep, track, trajectories
from torchest.runner.report.figures.canvas import ALARM, Panel, drawing, reveal
from torchest.runner.report.headlines import Headline, Overview, described, label_of
from torchest.runner.report.result import OF_MEASUREMENTS, QUANTITIES, Report, names_in
from torchest.runner.report.summaries import Row
from torchest.runner.report.terminal import ReportTable

# TensorBoard shows twelve cards on a page, each of about this size.
_MOST_CARDS, _MOST_OF_WARNINGS = 12, 6
_INCHES, _CHARACTERS, _LINES = (3.18, 1.98), 53, 13
# A longer name gives its card a scroll bar.
_LONGEST_NAME = 22
_MOST_ROWS, _MOST_COLUMNS, _LONGEST_LABEL = 8, 5, 25
_SMALL = {
    "font.size": 7.5,
    "axes.labelpad": 1,
    "xtick.major.pad": 1,
    "ytick.major.pad": 1,
    "lines.linewidth": 1,
}


class Cell(NamedTuple):
    """`bar` is a share of the column's width."""

    text: str
    color: str = "black"
    bar: float = math.nan
    bar_color: str = "grey"


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[Cell]]


def of_run(report: Report, overview: Overview, printed: list[ReportTable]) -> list[tuple[str, bytes]]:
    """Titles and PNG files."""
    parts = [overview.only("scenario", name) for name in overview.values("scenario")]
    tables = [_events(table) for table in printed if table.title.endswith("Faults")]
    tables = tables or [_results(part) for part in parts]
    panels = [_panels(results, report) for results in report.by_scenario()]
    if len(parts) > 2 and (across := _across(overview, "scenario")):
        tables.insert(0, across)
    return _cards([*tables, *_in_turn(panels)], report.warnings)


def of_sweep(overview: Overview, warnings: list[str]) -> list[tuple[str, bytes]]:
    panels = sweep.panels(overview, overview.among("ratio")[:4] + overview.leading(6))
    across = len(overview.rows) > _MOST_ROWS and _across(overview, sweep.across(overview))
    return _cards([across or _results(overview), *panels], warnings)


def _in_turn(lists: list[list[Panel]]) -> list[Panel]:
    return list(filter(None, chain(*zip_longest(*lists))))


def _cards(items: list[Table | Panel], warnings: list[str]) -> list[tuple[str, bytes]]:
    first, rest = items[:2], items[2:]
    banner = f"{counted(len(warnings), 'warning')}: see card {len(first) + 1}"

    def card(item: Table | Panel) -> tuple[str, Callable[[Figure], None]]:
        if isinstance(item, Panel):
            return item.title, partial(_draw_panel, item)
        return item.title, partial(_draw_table, item, banner if warnings and item is first[0] else "")

    def page(lines: list[str]) -> tuple[str, Callable[[Figure], None]]:
        return "Warnings", partial(_draw_warnings, lines)

    cards = []
    with drawing(**_SMALL):
        for title, draw in [*map(card, first), *map(page, _pages(warnings)), *map(card, rest)][:_MOST_CARDS]:
            draw(figure := Figure(_INCHES))
            cards.append((shortened(title, _LONGEST_NAME), _as_png(figure)))
    return cards


def _as_png(figure: Figure) -> bytes:
    """Enlarged smoothly, since TensorBoard resizes by dropping pixels, and one may be a decimal point."""
    figure.savefig(pixels := io.BytesIO(), format="rgba", dpi=figure.dpi)
    image = Image.frombytes("RGBA", figure.canvas.get_width_height(), pixels.getvalue()).convert("RGB")
    image = image.resize((3 * image.width, 3 * image.height), Image.Resampling.BICUBIC)
    image.save(file := io.BytesIO(), "png", compress_level=3)
    return file.getvalue()


def _panels(results: list[Result], report: Report) -> list[Panel]:
    """The most telling first, and one or two of each kind."""
    order = (*OF_MEASUREMENTS, "bias", *QUANTITIES) if report.record else ("bias", *QUANTITIES)
    quantities = [quantity for quantity in dict.fromkeys(order) if names_in(results, quantity)]
    paths = [panel for q in quantities for panel in trajectories.panels(results, q, report)[:2]]
    errors = [panel for quantity in quantities for panel in accuracy.errors(results, quantity)[:2]]
    convergence = covariances.convergence(results)
    if report.record:
        panels = [
            *track.panels(results, report),
            *_titled(faults.events(results, report)[:2], after=report.which_series),
            *_titled(trajectories.allan_deviations(results), "Allan deviation: ", report.which_series),
            *_titled(covariances.penalties(results), "Trace penalties: ", report.which_series),
            *paths[:4],
            *_titled(convergence, after=report.which_series),
        ]
    else:
        panels = [*faults.alarms(results)[:2], *_titled(faults.events(results, report)[:4], "Run 0, ")]
        panels += [*errors[:1], *accuracy.consistency(results)[:1], *paths[:1], *convergence[:1]]
        panels += [*covariances.errors(results), *errors[1:3], *convergence[1:5]]
    scenario = results[0].method.scenario.label
    return _titled(panels, f"{scenario}: " if scenario else "")


def _titled(panels: list[Panel], before: str = "", after: str = "") -> list[Panel]:
    return [panel._replace(title=before + panel.title + after) for panel in panels]


def _events(printed: ReportTable) -> Table:
    """The faults found in a file, up to their sizes."""
    count = printed.header.index("Size") + 1 if "Size" in printed.header else None
    more = f", first {_MOST_ROWS}" * (len(printed.rows) > _MOST_ROWS)
    rows = [[Cell(text) for text in row[:count]] for row in printed.rows]
    return Table(printed.title + more, printed.header[:count], rows[:_MOST_ROWS])


def _results(overview: Overview) -> Table:
    """The headlines of each row. One or two rows become columns, which leaves room for standard errors."""
    rows, keys = overview.rows[:_MOST_ROWS], overview.varying() or ["scheme"]
    labels = [Cell(described(row, keys), color(index)) for index, row in enumerate(rows)]
    if "series" in keys:
        labels = [label._replace(color="black") for label in labels]
    ratios = overview.among("ratio")
    is_relative = len(rows) > 2 and 0 < len(ratios) == len(overview.among("error"))
    title = "RMSE over the Cramér-Rao bound" if is_relative else "Results"
    failed = [Headline("failed", "Failed runs", "Failed", "score")] * any(row.get("failed") for row in rows)
    if len(rows) <= 2:
        scores = [h for h in overview.headlines if h.column.partition(".")[0] in ("converged", "iterations")]
        headlines = [*dict.fromkeys(failed + overview.leading(_MOST_ROWS - len(scores + failed)) + scores)]
        cells = [[Cell(h.title), *_cells(h, rows, brief=False)] for h in headlines]
        table = Table(title, ["", *(label.text for label in labels)], cells)
        if sum(_widths(table)) > _CHARACTERS:
            table = table._replace(rows=[[Cell(h.title), *_cells(h, rows, brief=True)] for h in headlines])
    else:
        title = "RMSE" if overview.among("error") and not is_relative else title
        for most in range(_MOST_COLUMNS, 0, -1):
            headlines = overview.leading(most)
            if is_relative:  # If some entries must be left out, the worst are kept.
                others = [h for h in headlines if h.kind != "error"]
                worst = sorted(ratios, key=overview.largest, reverse=True)[: len(headlines) - len(others)]
                headlines = [ratio for ratio in ratios if ratio in worst] + others
            headlines += failed
            columns = [_cells(headline, rows, brief=True) for headline in headlines]
            table = Table(
                title,
                ["", *(h.name for h in headlines)],
                [list(x) for x in zip(labels, *columns, strict=True)],
            )
            if sum(_widths(table)) <= _CHARACTERS:
                break
    title += f", first {len(rows)} of {len(overview.rows):,}" * (len(overview.rows) > len(rows))
    if len(overview.values("scenario")) == 1 and rows[0].get("scenario"):
        title = f"{label_of(rows[0], 'scenario')}: {title}"
    return table._replace(title=title)


def _across(overview: Overview, key: str) -> Table | None:
    """One headline, with a column for each value of the key. None if the rows share none, or are too many."""
    shared = [h for h in overview.leading(6) if all(math.isfinite(h.of(row).value) for row in overview.rows)]
    ratios, others, values = overview.among("ratio"), overview.varying(key), overview.values(key)
    labels = list(dict.fromkeys(described(row, others) for row in overview.rows))
    if not (ratios or shared) or len(labels) > _MOST_ROWS or len(values) > _MOST_COLUMNS:
        return None
    found = {(described(row, others), row[key]): row for row in overview.rows}

    def cell(row: Row) -> Cell:
        known = [ratio for ratio in ratios if math.isfinite(ratio.of(row).value)]
        worst = max(known, key=lambda ratio: ratio.of(row).value, default=(ratios or shared)[0])
        return _cells(worst, [row], brief=True)[0]._replace(bar=math.nan)

    title = "Worst RMSE over its bound" if ratios else shared[0].title
    header = ["", *(label_of(overview.only(key, value).rows[0], key) for value in values)]
    rows = [
        [Cell(name, color(i)), *(cell(found.get((name, x), {})) for x in values)]
        for i, name in enumerate(labels)
    ]
    return Table(f"{title}, by {key}", header, rows)


def _cells(headline: Headline, rows: list[Row], brief: bool) -> list[Cell]:
    values = [headline.of(row).value for row in rows]
    largest = max((value for value in values if math.isfinite(value)), default=0)
    has_bars = headline.kind in ("error", "ratio") and len(rows) > 1 and largest > 0
    return [
        Cell(
            headline.text(row, brief),
            ALARM if headline.is_wrong(row) else "black",
            value / largest if has_bars else math.nan,
            color(index),
        )
        for index, (row, value) in enumerate(zip(rows, values, strict=True))
    ]


def _widths(table: Table) -> list[int]:
    """In characters. A heading is broken into up to three lines."""
    widths = [max((len(row[i].text) for row in table.rows), default=0) for i in range(len(table.header))]
    words = [max((min(len(word), 13) for word in _words(name).split()), default=0) for name in table.header]
    return [
        min(widths[0], _LONGEST_LABEL + 8 * (len(widths) < 4)),
        *(2 + max(pair) for pair in zip(widths[1:], words[1:], strict=True)),
    ]


def _words(name: str) -> str:
    """A long name may be broken at its underscores."""
    return printable(name).replace("_", " ") if len(name) > 13 else printable(name)


def _draw_title(figure: Figure, title: str, shade: str = "black") -> None:
    size = 8.5 if len(title) <= 42 else 7
    figure.text(
        0.005, 0.99, literal(shortened(title, 53)), fontweight="bold", fontsize=size, va="top", color=shade
    )


def _draw_table(table: Table, banner: str, figure: Figure) -> None:
    _draw_title(figure, table.title)
    widths = _widths(table)
    size, spare = 7.5 * min(1, _CHARACTERS / max(sum(widths), 1)), max(_CHARACTERS - sum(widths), 0)
    widths = [widths[0], *(width + spare // max(len(widths) - 1, 1) for width in widths[1:])]
    edges = [0.005 + 0.99 * sum(widths[: i + 1]) / max(sum(widths), 1) for i in range(len(widths))]
    headings = [
        textwrap.wrap(_words(name), max(width - 1, 4), max_lines=3, placeholder="…")
        for name, width in zip(table.header, widths, strict=True)
    ]
    top = 0.9 - 0.06 * max(map(len, headings))
    for lines, edge in zip(headings[1:], edges[1:], strict=True):
        figure.text(
            edge, top, "\n".join(map(literal, lines)), fontsize=size, ha="right", va="bottom", color="#555555"
        )
    pitch = min(0.14, (top - 0.09) / max(len(table.rows), 1))
    for index, (label, *cells) in enumerate(table.rows):
        height = top - (index + 0.45) * pitch
        figure.text(
            0.005,
            height,
            literal(shortened(label.text, max(widths[0], 4))),
            fontsize=size,
            va="center",
            color=label.color,
        )
        for cell, left, right in zip(cells, edges, edges[1:], strict=False):
            weight = "bold" if cell.color == ALARM else "normal"
            figure.text(
                right,
                height,
                literal(cell.text),
                fontsize=size,
                ha="right",
                va="center",
                color=cell.color,
                fontweight=weight,
            )
            if math.isfinite(cell.bar):
                span = right - cell.bar * (right - left - 0.02), right
                figure.add_artist(
                    Line2D(
                        span, [height - 0.038] * 2, linewidth=1.5, color=cell.bar_color, solid_capstyle="butt"
                    )
                )
    figure.text(0.005, 0.01, banner, color=ALARM, fontweight="bold", va="bottom")
    if any(cell.text.endswith(")") for row in table.rows for cell in row[1:]):
        figure.text(0.995, 0.01, "in brackets: the median run", color="#555555", ha="right", va="bottom")


def _pages(warnings: list[str]) -> Iterator[list[str]]:
    wrap = partial(textwrap.wrap, width=_CHARACTERS + 6, initial_indent="• ", subsequent_indent="  ")
    lines = [line for warning in warnings for line in wrap(printable(warning))]
    if len(lines) > _MOST_OF_WARNINGS * _LINES:
        lines[_MOST_OF_WARNINGS * _LINES - 1 :] = [f"The Text tab has all {len(warnings)} warnings."]
    return (lines[start : start + _LINES] for start in range(0, len(lines), _LINES))


def _draw_warnings(lines: list[str], figure: Figure) -> None:
    figure.text(0.005, 0.99, "\n".join(map(literal, lines)), color=ALARM, va="top", linespacing=1.35)


def _draw_panel(panel: Panel, figure: Figure) -> None:
    panel.draw(axes := figure.subplots())
    _draw_title(figure, panel.title)
    entries = {
        shortened(label, 48): handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    # The legend goes above the plot, which stays in view when the card is cut off.
    columns = max(1, (_CHARACTERS + 8) // (max(map(len, entries), default=0) + 5))
    lines = min(-(-len(entries) // columns), 4)
    look = {
        "ncols": columns,
        "fontsize": 6.5,
        "handlelength": 1.2,
        "handletextpad": 0.4,
        "labelspacing": 0.15,
    }
    shown = list(entries.items())[: lines * columns]
    if shown:
        labels, handles = zip(*shown, strict=True)
        figure.legend(
            handles,
            labels,
            loc="upper left",
            bbox_to_anchor=(0, 0.92),
            borderaxespad=0,
            columnspacing=1,
            **look,
        )
    reveal(axes)
    figure.set_layout_engine("constrained", rect=(0, 0, 1, 0.9 - 0.055 * lines), h_pad=0.01, w_pad=0.02)
