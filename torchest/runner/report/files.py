"""The result files: summary.json, runs.csv, estimates.csv, prior.yaml and model.yaml."""

import json
import math
import platform
import re
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from torchest import __version__
from torchest.io import Record, write_estimates
from torchest.io.writer import _text_cell, rows_as_csv
from torchest.models.validation.matrices import PerStep
from torchest.runner.config import keys
from torchest.runner.config.saved import escaped
from torchest.runner.folder import as_yaml, write_text
from torchest.runner.montecarlo.result import Result
from torchest.runner.montecarlo.tally import Key
from torchest.runner.report.horizon import extended
from torchest.runner.report.result import Report
from torchest.runner.report.summaries import FORMAT_VERSION
from torchest.runner.report.terminal import Bar


def summary_of(report: Report) -> dict[str, Any]:
    record, packages = report.record, ("torch", "numpy", "hydra-core")
    summary = {
        "format_version": FORMAT_VERSION,
        "versions": {"torchest": __version__, "python": platform.python_version()}
        | {package: version(package) for package in packages},
        "seed": report.plan.seed,
        "device": str(report.hardware.device),
        "dtype": report.plan.config["dtype"],
        "data": record and {"y": record.y_names, "u": record.u_names, "notes": record.describe()},
        "warnings": report.warnings,
        "results": {result.method.name: _entry(result, record) for result in report.results},
    }
    return strict(summary)


def write_summary(path: Path, summary: dict[str, Any]) -> None:
    write_text(path, json.dumps(summary, indent=1, allow_nan=False, ensure_ascii=False) + "\n")


def _entry(result: Result, record: Record | None) -> dict[str, Any]:
    entry: dict[str, Any] = {
        "label": result.label,
        "settings": strict(result.method.describe(), spell=True),
        "system": result.method.system.facts,
        "runs": len(result.failed),
        "failed": int(result.failed.sum()),
        "warnings": result.tally.warnings,
    }
    if result.method.scenario.name:
        entry["scenario_label"] = result.method.scenario.label
    if record is None:
        statistics = {
            group: {name: {what: s._asdict() for what, s in own.items()} for name, own in names.items()}
            for group, names in result.statistics.items()
        }
        return entry | {"steps": result.method.scenario.steps, "statistics": statistics}
    return entry | {"series": [_series(result, record, index) for index in range(len(record.lengths))]}


def _series(result: Result, record: Record, index: int) -> dict[str, Any]:
    series: dict[str, Any] = {"name": record.series_names[index], "steps": int(record.lengths[index])}
    for (group, name, measure), values in result.tally.per_run.items():
        series.setdefault(group, {}).setdefault(name, {})[measure] = float(values[index])
    if result.steady:
        series["steady_state"] = {name: matrices[index].tolist() for name, matrices in result.steady.items()}
    if result.tally.events is not None:
        series["events"] = [event for event in result.tally.events if event["series"] == index]
    return series


def strict(value: Any, spell: bool = False) -> Any:
    """JSON has no NaN or infinity. They become null, or with `spell` the text that a config accepts."""
    if isinstance(value, dict):
        return {key: strict(item, spell) for key, item in value.items()}
    if isinstance(value, list):
        return [strict(item, spell) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value) if spell else None
    return value


def write_runs(path: Path, report: Report) -> None:
    """One row for each run or series, which all the schemes share."""
    columns = {
        report.prefix(result) + _column_name(key): _whole_if_possible(values)
        for result in report.results
        for key, values in result.tally.per_run.items()
    }
    count, record = len(report.results[0].failed), report.record
    # Named series get a label and one row each. Runs are the rows of a single, unlabelled series.
    labels = record.series_names if record and count > 1 else [""]
    shape = (len(labels), count // len(labels))
    rows = Record(
        y=np.empty((*shape, 0)),
        u=None,
        lengths=np.full(shape[0], shape[1]),
        y_names=[],
        u_names=[],
        series_names=labels,
        times=np.arange(count).reshape(shape),
        time_name="run",
        id_name=record.id_name if record and count > 1 else None,
    )
    write_estimates(path, rows, {name: values.reshape(shape) for name, values in columns.items()})


def _whole_if_possible(values: np.ndarray) -> np.ndarray:
    """Flags and counts read better as 1 than as 1.0."""
    whole = (np.abs(values) < 2**31).all() and (values == values.round()).all()
    return values.astype(np.int64) if whole else values


def _column_name(key: Key) -> str:
    group = [] if key.group in ("score", "parameter") else [key.group]
    return ".".join([*group, key.name, *([] if key.measure in ("value", "estimate") else [key.measure])])


def write_trajectories(path: Path, report: Report, bar: Bar) -> None:
    """The estimates beside the measurements. A forecast adds rows."""
    assert report.record is not None
    frame = report.record.frame
    columns = {
        report.prefix(result) + name: values
        for result in report.results
        for name, values in ((frame.in_degrees(result.columns) if frame else {}) | result.columns).items()
    }
    steps = max(values.shape[1] for values in columns.values())
    record = extended(report.record, steps - report.record.y.shape[1])
    for index, name in enumerate(record.y_names):
        name = f"{name}_measured"
        while name in columns:
            name += "_measured"
        columns[name] = record.y[..., index]
    padded = {
        name: np.pad(values, ((0, 0), (0, steps - values.shape[1])), constant_values=np.nan)
        if values.shape[1] < steps
        else values
        for name, values in columns.items()
    }
    write_estimates(path, record, padded, progress=bar.reach)


def write_events(path: Path, result: Result, record: Record | None) -> None:
    """One row for each event. That of a data file has its time as estimates.csv has it."""
    events = result.tally.events or []
    series, steps = (np.array([event[key] for event in events], dtype=int) for key in ("series", "step"))
    columns: dict[str, Any] = {key: [event[key] for event in events] for key in ("kind", "name")}
    columns |= {key: np.array([event[key] for event in events]) for key in ("size", "stderr")}
    columns["alternatives"] = [result.alternatives_to(event) for event in events]
    if record:
        write_text(path, rows_as_csv(record, series, steps, {"sample": steps} | columns))
    else:
        columns = {"run": series, "step": steps} | columns | {"fault": [event["fault"] for event in events]}
        write_rows(path, list(columns), list(zip(*columns.values(), strict=True)))


def write_rows(path: Path, header: list[str], rows: list[Any]) -> None:
    def cell(value: Any) -> str:
        return (
            _text_cell(value)
            if isinstance(value, str)
            else ""
            if value is None or value != value
            else str(value)
        )

    text = "".join(",".join(map(cell, row)) + "\n" for row in (header, *rows))
    # Excel takes UTF-8 for a legacy code page unless it is marked.
    write_text(path, text if text.isascii() else "\ufeff" + text)


def write_prior(path: Path, result: Result) -> bool:
    """The estimates as a config of the group `prior`. False if no series gave valid ones."""
    if not (usable := result.usable).any():
        return False
    told = result.method.told.values()
    own = result.method.scheme.prior.values().keys() - keys.OF_EVERY_PRIOR
    prior: dict[str, Any] = escaped({name: x for name, x in told.items() if name in ("x0", "P0", *own)})
    if own:
        prior.setdefault("model", None)  # A file with A, C, Q and R would otherwise count as a whole model.
    if result.method.system.parameters:
        prior["parameters"] = result.mean_parameters
    for name, matrices in result.covariances.items():
        if name != "S" or matrices[usable].any() or "S" in told:
            prior[name] = matrices[usable].mean(0).tolist()
    if len(sensors := result.method.system.names["measurement"]) > 1:
        prior["sensor_names"] = escaped(sensors)
    pooled = len(usable) == 1 or result.method.options.get("pool")
    what = "parameters" if result.fitted else "covariances"
    source = "" if pooled else f", averaged over {usable.sum()} of {len(usable)} series"
    lines = [f"# Estimated {what}{source}. Use them with prior=THIS_FILE."]
    if result.method.system.sigma is not None:
        lines.append("# R is relative to data.sigma, so give that too.")
    if {"season", "period"} <= told.keys():
        season = " ".join(f"model.{name}={told[name]}" for name in ("period", "harmonics") if name in told)
        lines.append(f"# They are for {' '.join(season.split())}, so give that too.")
    if result.steady and pooled:
        lines.append(
            "# The steady filter, with e = y - C x - D u: x + gain e, and A x + B u + predictor_gain e."
        )
        lines += [
            f"# {name}: {result.steady[name][usable][0].tolist()}" for name in ("gain", "predictor_gain")
        ]
    write_text(path, "\n".join([*lines, as_yaml(prior)]))
    return True


def write_model(path: Path, result: Result) -> bool:
    """The tuned or identified model, as a config for `model=`. False if there is one for each series."""
    system, told = result.tuned, result.method.told.values()
    model, names = system.described, system.names
    if model.batch_shape:
        return False
    config: dict[str, Any]
    if hasattr(model, "f") or system.terms or any(isinstance(x, PerStep) for x in model._matrices().values()):
        # Functions and regressors are no matrices, so the keys that name them stay.
        noise = {
            name: getattr(model, name).tolist() for name in result.covariances if name != "S" or name in told
        }
        config, replaced = escaped(told) | noise, str([told.get(name) for name in noise])
        idle = set(re.findall(r"\w+", replaced)) - set(re.findall(r"\w+", str(config | {"parameters": None})))
        parameters = {name: x for name, x in result.mean_parameters.items() if name not in idle}
        config["parameters"] = parameters or None
    else:
        config = {name: x.tolist() for name, x in model._matrices().items()}
        config |= {"P0": model.P0} if isinstance(model.P0, str) else {}
        if system.continuous:
            config |= {"continuous": True} | ({"dt": model.dt.item()} if model.dt.numel() == 1 else {})
        else:
            config["noise_names"] = escaped(names["process_noise"])
        config |= escaped({"state_names": names["state"], "sensor_names": names["measurement"]})
    note = " R is relative to data.sigma, so give that too." * (system.sigma is not None)
    write_text(path, f"# The model with its estimates. Use it with model=THIS_FILE.{note}\n{as_yaml(config)}")
    return True
