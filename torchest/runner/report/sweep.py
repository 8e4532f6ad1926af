"""One table for a whole sweep, made from its jobs' summaries."""

import json
import math
from pathlib import Path
from typing import Any

from torchest.io.writer import _text_cell
from torchest.runner.folder import RunFolder, quoted, write_text
from torchest.runner.report.summaries import (
    FORMAT_VERSION,
    NAMES,
    Headline,
    Row,
    column_name,
    read_json,
    sweep_rows,
    swept_keys,
)
from torchest.runner.report.terminal import ReportTable, Terminal

_MOST_COLUMNS = 6
_MOST_ROWS = 200
_FILES = ("sweep.json", "sweep.csv", "sweep.png")


def withdraw_sweep(folder: Path) -> None:
    """A resumed sweep may have more jobs than these files know of."""
    for name in _FILES:
        (folder / name).unlink(missing_ok=True)


def publish_sweep(folder: Path, jobs: list[dict[str, Any]]) -> None:
    """`jobs` has each job's `folder`, swept `values` and `error`. sweep.json comes last."""
    sweep = {"format_version": FORMAT_VERSION, "jobs": [_strict(job) for job in jobs]}
    finished = [read_json(folder / job["folder"] / "summary.json") for job in jobs if job["error"] is None]
    if not finished:
        return
    rows, terminal, headlines = sweep_rows(folder, sweep), Terminal(), _headlines(finished)
    names = [name for name in NAMES if name in rows[0]]
    # Where each job runs one algorithm, the scheme already names it.
    is_implied = len({(row.get("algorithm"), row["scheme"]) for row in rows if row["scheme"]}) == len(
        {row["scheme"] for row in rows if row["scheme"]}
    )
    swept = [key for key in swept_keys(sweep) if key != "algorithm" or not is_implied or "error" in rows[0]]
    terminal.show(_table(rows, [*swept, *names], headlines))
    terminal.say()
    for result in (result for summary in finished for result in summary["results"].values()):
        if result["warnings"]:
            terminal.warn("Some jobs gave warnings. They are above, and in each job's summary.json.")
            break

    lines = [",".join(map(_cell, row)) for row in (rows[0], *(row.values() for row in rows))]
    text = "\n".join(lines) + "\n"
    # Excel takes UTF-8 for a legacy code page unless it is marked.
    write_text(folder / "sweep.csv", text if text.isascii() else "\ufeff" + text)
    from torchest.runner.report.figures.sweep import save_sweep

    drawn = save_sweep(folder / "sweep.png", rows, swept, names, headlines[:_MOST_COLUMNS])
    write_text(folder / "sweep.json", json.dumps(sweep, indent=1, ensure_ascii=False) + "\n")
    shown = str(RunFolder(folder))
    terminal.say(f"Wrote sweep.csv{' and sweep.png' if drawn else ''} in {shown}")
    terminal.say(
        f"To compare the jobs further, open the HParams tab of: tensorboard --logdir {quoted(shown)}"
    )


def _headlines(summaries: list[dict[str, Any]]) -> list[Headline]:
    from torchest.runner.report.result import QUANTITIES, STAGES, score_title

    errors: dict[str, str] = {}
    scores: dict[str, str] = {}
    for result in (result for summary in summaries for result in summary["results"].values()):
        for group in ("parameter", *QUANTITIES):
            for name, own in result.get("statistics", {}).get(group, {}).items():
                if "rmse" in own:
                    errors[f"{column_name(group, name)}.rmse"] = f"RMSE of {name}"
        for name in result.get("statistics", {}).get("score", {}):
            if name.startswith("nees"):
                scores[f"{name}.mean"] = score_title(name)
        for series in result.get("series", [])[:1]:
            errors |= {name: name for name in series.get("parameter", {})}
            if "log_likelihood" in series.get("score", {}):
                scores["log_likelihood"] = score_title("log_likelihood")
            for stage in set(series.get("diagnostics", {})) - {"before"}:
                scores[f"diagnostics.{stage}.nis"] = f"NIS, {STAGES[stage]}"
    first = list(errors.items())[: _MOST_COLUMNS - min(len(scores), 2)]
    return [Headline(*item) for item in (dict(first) | scores | errors).items()]


def _table(rows: list[Row], keys: list[str], headlines: list[Headline]) -> ReportTable:
    from torchest.runner.montecarlo.statistics import Statistic
    from torchest.runner.report.tables.digits import ABSENT, with_error

    def figure(row: Row, column: str) -> str:
        if row.get(column) is None:
            return ABSENT
        stderr = row.get(f"{column}_stderr") or row.get(f"{column}.stderr")
        return with_error(Statistic(row[column], stderr or math.nan))

    def failed(row: Row) -> str:
        if row.get("error") is not None:
            return "no result"
        return f"{row['failed']:.0f} of {row.get('runs') or 1:,}"

    shown = headlines[:_MOST_COLUMNS]
    # Schemes that are compared stand together, whichever key Hydra varied first.
    settings = [key for key in keys if key not in ("algorithm", *NAMES[1:])]
    order = list(dict.fromkeys(tuple(row[key] for key in settings) for row in rows))
    cells = [
        [
            *(ABSENT if row[key] is None else str(row[key]) for key in keys),
            failed(row),
            *(figure(row, headline.column) for headline in shown),
        ]
        for row in sorted(rows, key=lambda row: order.index(tuple(row[key] for key in settings)))
    ]
    header = [
        *(key.capitalize() if key in NAMES else key for key in keys),
        "Failed",
        *(h.title for h in shown),
    ]
    is_cut = len(headlines) > len(shown) or len(rows) > _MOST_ROWS
    note = f"sweep.csv has {'the rest of the table, and ' if is_cut else ''}every other statistic."
    return ReportTable("Sweep: results ± their standard errors", header, cells[:_MOST_ROWS], note)


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity, so they are spelt as a config accepts them."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _cell(value: Any) -> str:
    return (
        _text_cell(value)
        if isinstance(value, str)
        else ""
        if value is None or value != value
        else repr(value)
    )
