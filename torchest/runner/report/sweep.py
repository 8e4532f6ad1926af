"""One table for a whole sweep, made from its jobs' summaries."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchest.runner.folder import RunFolder, quoted, write_text
from torchest.runner.report.files import strict, write_rows
from torchest.runner.report.headlines import Headline, Overview, described, label_of
from torchest.runner.report.summaries import FORMAT_VERSION, NAMES, Row, read_json, sweep_rows, swept_keys
from torchest.runner.report.tables.digits import ABSENT, rounded
from torchest.runner.report.tables.latex import as_latex
from torchest.runner.report.terminal import ReportTable, Terminal

_MOST_COLUMNS = 6
_MOST_ROWS = 200


def publish_sweep(folder: Path, jobs: list[dict[str, Any]], formats: list[str]) -> None:
    """`jobs` has each job's `folder`, swept `values` and `error`. sweep.json comes last.

    The files of a sweep that is resumed stay until these replace them.
    """
    sweep = {"format_version": FORMAT_VERSION, "jobs": strict(jobs, spell=True)}
    summaries = {
        j["folder"]: read_json(folder / j["folder"] / "summary.json") for j in jobs if j["error"] is None
    }
    if not summaries:
        return
    rows, terminal = sweep_rows(folder, sweep), Terminal()
    # Where each job runs one algorithm, the scheme already names it.
    pairs = {(row.get("algorithm"), row["scheme"]) for row in rows}
    is_implied = len(pairs) == len({scheme for _, scheme in pairs}) and "error" not in rows[0]
    swept = [key for key in swept_keys(sweep) if key != "algorithm" or not is_implied]
    overview = Overview.of(rows, list(summaries.values()), swept)
    tables = _tables(overview)
    for table in tables:
        terminal.show(table)
    terminal.say()
    warnings = _warnings(sweep["jobs"], summaries)
    if any(summary.get("warnings") for summary in summaries.values()):
        terminal.warn("Some jobs gave warnings. They are in TensorBoard, and in each job's summary.json.")
    found = {path.parent.relative_to(folder).as_posix() for path in folder.rglob("summary.json")}
    if others := sorted(found - summaries.keys()):
        terminal.warn(f"The table leaves out the earlier jobs with other settings: {', '.join(others)}.")

    # A file from before would no longer agree with the table, so it is written again too.
    formats = [
        kind for kind in ("pdf", "svg", "tex") if kind in formats or (folder / f"sweep.{kind}").exists()
    ]
    written = ["sweep.csv"]
    write_rows(folder / "sweep.csv", list(rows[0]), [list(row.values()) for row in rows])
    if "tex" in formats:
        written.append("sweep.tex")
        write_text(folder / "sweep.tex", as_latex(tables))
    # Imported late, so that the table is on the screen while these libraries load.
    from torchest.runner.report.figures.sweep import save_sweep
    from torchest.runner.report.tensorboard import write_sweep

    finished = replace(overview, rows=[row for row in rows if row.get("error") is None])
    written += [path.name for path in save_sweep(folder / "sweep.png", finished, formats)]
    write_sweep(folder / "tensorboard", finished, tables, warnings)
    write_text(folder / "sweep.json", json.dumps(sweep, indent=1, ensure_ascii=False) + "\n")
    shown = str(RunFolder(folder))
    terminal.say(f"Wrote {', '.join(written)} in {shown}")
    terminal.say(f"For the plots and the HParams table, run: tensorboard --logdir {quoted(shown)}")


def _warnings(jobs: list[dict[str, Any]], summaries: dict[str, Any]) -> list[str]:
    lines = []
    for job in jobs:
        name = described(job["values"], list(job["values"])) or f"job {job['folder']}"
        if job["error"] is not None:
            lines.append(f"{name} has no result: {job['error']}")
            continue
        summary = summaries[job["folder"]]
        # Release 0.2 kept only the algorithms' warnings.
        earlier = [line for result in summary["results"].values() for line in result["warnings"]]
        lines += [f"{name}: {line}" for line in summary.get("warnings", earlier)]
    return lines


def _tables(overview: Overview) -> list[ReportTable]:
    shown, ratios = overview.leading(_MOST_COLUMNS), overview.among("ratio")[:_MOST_COLUMNS]
    tables = [_table("Sweep: results ± their standard errors", overview, shown)]
    if ratios:
        titled = [headline._replace(title=headline.name) for headline in ratios]
        tables.append(_table("RMSE over the Cramér-Rao bound: 1 is efficient", overview, titled))
    is_cut = len(overview.among("error", "estimate")) > len(shown) or len(overview.rows) > _MOST_ROWS
    note = f"sweep.csv has {'the rest of the table, and ' if is_cut else ''}every other statistic."
    return [*tables[:-1], replace(tables[-1], note=note)]


def _table(title: str, overview: Overview, headlines: list[Headline]) -> ReportTable:
    keys, counts = overview.keys, not any(headline.kind == "ratio" for headline in headlines)
    # Schemes that are compared stand together, whichever key Hydra varied first.
    settings = [key for key in keys if key not in ("algorithm", *NAMES[1:])]
    groups: dict[tuple, list[Row]] = {}
    for row in overview.rows:
        groups.setdefault(tuple(row[key] for key in settings), []).append(row)
    cells = []
    for rows in groups.values():
        for row in rows:
            failed = "no result" if row.get("error") else f"{row['failed']:.0f} of {row.get('runs') or 1:,}"
            cells.append(
                [*(label_of(row, k) for k in keys), *[failed] * counts, *(h.text(row) for h in headlines)]
            )
        start = [
            label_of(rows[0], k) if k in settings else "Cramér-Rao bound" * (k == "scheme") for k in keys
        ]
        cells += [[*start, "", *bounds] for bounds in _bounds(rows, headlines)]
    header = [key.capitalize() if key in NAMES else key for key in keys]
    header += [*["Failed"] * counts, *(headline.title for headline in headlines)]
    if any(headline.has_lost_runs(row) for headline in headlines for row in overview.rows):
        title += " (the median run's, where a few runs dominate)"
    return ReportTable(title, header, cells[:_MOST_ROWS])


def _bounds(rows: list[Row], headlines: list[Headline]) -> list[tuple[str, ...]]:
    """Schemes that estimate different entries have different bounds."""
    found = (tuple(rounded(h.bound(row)) for h in headlines) for row in rows)
    return [bounds for bounds in dict.fromkeys(found) if set(bounds) - {ABSENT}]
