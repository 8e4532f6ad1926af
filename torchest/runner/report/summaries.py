"""The stored summaries of runs and sweeps, as the rows of a table."""

import json
import math
from pathlib import Path
from typing import Any

from torchest.errors import InputError

FORMAT_VERSION = 1
NAMES = ("scenario", "scheme", "series")
Row = dict[str, Any]


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text("utf-8"))
        is_newer = content["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged, or was not written by torchest.") from None
    if is_newer:
        raise InputError(f"{path} is in the format of a later release. Upgrade torchest.")
    return content


def rows_of(summary: dict[str, Any]) -> list[Row]:
    """A row for each scheme, or for a data file each scheme and series. Columns are named as in runs.csv."""
    rows = []
    for name, result in summary["results"].items():
        scenario, _, scheme = name.rpartition("/")
        row: Row = ({"scenario": scenario} if scenario else {}) | {"scheme": scheme, "label": result["label"]}
        row |= {"scenario_label": result["scenario_label"]} if "scenario_label" in result else {}
        if "statistics" in result:
            row |= {"runs": result["runs"], "failed": result["failed"]}
            for column, statistic, found in _leaves(result["statistics"]):
                if column != "failed":
                    row[f"{column}.{statistic}"] = _number(found["value"])
                    row[f"{column}.{statistic}_stderr"] = _number(found["stderr"])
            rows.append(row)
        for series in result.get("series", []):
            groups = {group: names for group, names in series.items() if isinstance(names, dict)}
            groups.pop("steady_state", None)  # Its matrices are no columns.
            values = {
                column if measure in ("value", "estimate") else f"{column}.{measure}": _number(value)
                for column, measure, value in _leaves(groups)
            }
            values |= {"events": len(series["events"])} if "events" in series else {}
            rows.append(row | ({"series": series["name"]} if result["runs"] > 1 else {}) | values)
    return rows


def sweep_rows(folder: Path, sweep: dict[str, Any]) -> list[Row]:
    """The rows of every job, with the same columns. A job without results has one row, with its `error`."""
    rows = []
    for job in sweep["jobs"]:
        start = {"job": job["folder"]} | {key: _label(value) for key, value in job["values"].items()}
        if job["error"] is None:
            rows += [start | row for row in rows_of(read_json(folder / job["folder"] / "summary.json"))]
        else:
            rows.append(start | {"error": job["error"]})
    leading = ["job", *swept_keys(sweep), *NAMES, "scenario_label", "label", "runs", "failed"]
    present = dict.fromkeys(column for row in rows for column in row)
    columns = sorted(
        present, key=lambda c: leading.index(c) if c in leading else len(leading) + (c == "error")
    )
    return [{column: row.get(column) for column in columns} for row in rows]


def found_jobs(folder: Path) -> dict[str, Any]:
    """The summary of a sweep that wrote none. Its swept keys are those in which the saved configs differ."""
    from torchest.runner.config.saved import read_saved  # Hydra is slow to import.

    folders = sorted((path.parent for path in folder.rglob("summary.json")), key=lambda p: (len(str(p)), p))
    configs = [_flat(read_saved(job / "config.yaml")) for job in folders]
    keys = dict.fromkeys(key for config in configs for key in config)
    swept = [key for key in keys if any(config.get(key) != configs[0].get(key) for config in configs)]
    jobs = [
        {"folder": job.relative_to(folder).as_posix(), "values": {k: c.get(k) for k in swept}, "error": None}
        for job, c in zip(folders, configs, strict=True)
    ]
    return {"format_version": FORMAT_VERSION, "jobs": jobs}


def swept_keys(sweep: dict[str, Any]) -> list[str]:
    return list(dict.fromkeys(key for job in sweep["jobs"] for key in job["values"]))


def column_name(group: str, name: str) -> str:
    return name if group in ("score", "parameter") else f"{group}.{name}"


def _leaves(groups: dict[str, Any]) -> list[tuple[str, str, Any]]:
    return [
        (column_name(group, name), measure, value)
        for group, names in sorted(groups.items(), key=lambda item: item[0] in ("score", "diagnostics"))
        for name, own in names.items()
        for measure, value in own.items()
    ]


def _flat(config: Any, key: str = "") -> dict[str, Any]:
    if not isinstance(config, dict):
        return {key[1:]: config}
    return {k: v for name, value in config.items() for k, v in _flat(value, f"{key}.{name}").items()}


def _number(value: float | None) -> float:
    return math.nan if value is None else value


def _label(value: Any) -> Any:
    """A matrix or a mapping as it would be typed."""
    if value is None or isinstance(value, bool | list | dict):
        return json.dumps(value, ensure_ascii=False, separators=(",", ":"))
    return value
