"""TensorBoard events. Each scheme is a run, and equal tags make the schemes overlay.

A tag says what its chart's horizontal axis is, since TensorBoard labels none. It sorts sections by
name and opens the first two, so they are numbered.
"""

from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.summary_pb2 import Summary

from torchest.display.text import printable
from torchest.runner.folder import as_yaml
from torchest.runner.montecarlo.result import Result
from torchest.runner.montecarlo.statistics import curve, summarize
from torchest.runner.montecarlo.tally import Key
from torchest.runner.report import events
from torchest.runner.report.figures import cards
from torchest.runner.report.figures.canvas import extremes
from torchest.runner.report.headlines import Overview
from torchest.runner.report.hparams import sessions
from torchest.runner.report.result import OF_MEASUREMENTS, QUANTITIES, Report, score_title
from torchest.runner.report.terminal import ReportTable

_MOST_COMPONENTS, _MOST_ENTRIES, _MOST_POINTS, _MOST_SERIES = 4, 6, 500, 20
_SIZES_OF_STUDY = 10

_CONVERGENCE, _ESTIMATES, _CONSISTENCY = "2 Convergence by iteration", "3 Estimates by", "5 Consistency by"
# Past this factor from 1, a linear axis hides the schemes that are right.
_WIDE_CONSISTENCY = 20

Values = Iterator[tuple[int, Summary.Value]]
# Each chart's values, at the steps from 0 or at the given ones.
Curves = dict[str, tuple[Any, np.ndarray]]


def write_events(
    folder: Path, report: Report, figures: list[Path], tables: list[ReportTable], overview: Overview
) -> None:
    images = [
        events.image(events.tag("6 Figures", f"{n} {p.stem}"), p.read_bytes())
        for n, p in enumerate(figures, 1)
    ]
    front = _front("1 Summary", cards.of_run(report, overview, tables), tables, report.warnings)
    runs = {
        "": [(0, value) for value in (*front, *images, events.text("Settings", as_yaml(report.plan.config)))]
    }
    for results in report.by_scenario():
        for name, curves in _charts(results, report).items():
            runs[name] = list(_scalars(curves))
    # Histograms do not overlay, so several scenarios would make a wall. The figures have them.
    for result in report.results if len(report.plan.scenarios) == 1 else ():
        runs[result.method.name] += _histograms(result, report)
    # A sweep writes one table for all its jobs.
    for name, values in {} if report.in_sweep else _sessions(report, overview).items():
        runs.setdefault(name, []).extend((0, value) for value in values)
    events.write_runs(folder, runs)


def write_sweep(folder: Path, overview: Overview, tables: list[ReportTable], warnings: list[str]) -> None:
    runs = sessions(overview, [{}] * len(overview.rows))
    runs[""] = _front("0 Sweep", cards.of_sweep(overview, warnings), tables, warnings)
    events.write_runs(folder, {name: [(0, value) for value in values] for name, values in runs.items()})


def _front(
    section: str, pictures: list[tuple[str, bytes]], tables: list[ReportTable], warnings: list[str]
) -> list[Summary.Value]:
    """The first page, and the same as text."""
    text = [*(f"Warning: {printable(line)}" for line in warnings), *(table.as_text() for table in tables)]
    images = [
        events.image(events.tag(section, f"{n} {title}"), png) for n, (title, png) in enumerate(pictures, 1)
    ]
    return [*images, events.text("Results", "\n\n".join(text))]


def _sessions(report: Report, overview: Overview) -> dict[str, list[Summary.Value]]:
    plan, rows, settings = report.plan, [], []
    for index, result in enumerate(report.results):
        method, count = result.method, len(overview.rows) // len(report.results)
        own: dict[str, Any] = {"algorithm": method.scheme.algorithm_name}
        own |= {f"prior.{name}": value for name, value in method.describe()["prior"].items()}
        own |= {f"algorithm.{name}": value for name, value in method.options.items()}
        if report.record is None:
            own |= {"runs": plan.runs, "steps": method.scenario.steps, "seed": plan.seed}
        rows += overview.rows[index * count :][: min(count, _MOST_SERIES)]
        settings += [{key: plan.value_of(key) for key in plan.typed} | own] * min(count, _MOST_SERIES)
    return sessions(Overview(rows, overview.headlines, []), settings)


def _tag(result: Result, report: Report, section: str, name: str) -> str:
    """Scenarios are different problems, so they do not share charts. Of a file they show the first series."""
    first = report.record.series_names[0] if report.record and len(result.failed) > 1 else ""
    owner = ", ".join(filter(None, (result.method.scenario.name, first)))
    return events.tag(f"{section} ({owner})" if owner else section, name)


def _charts(results: list[Result], report: Report) -> dict[str, Curves]:
    """The curves of one scenario, by run. One more run has what they should be compared with."""
    runs = {
        r.method.name: dict(_paths(r, "mean", report)) | dict(_curves(r, results, report)) for r in results
    }
    references = [reference for result in results for reference in _references(result, report)]
    references += [
        (tag, (steps[[0, -1]], np.full(2, float("log10" not in tag.partition("/")[2]))))
        for own in runs.values()
        for tag, (steps, _) in own.items()
        if tag.startswith(_CONSISTENCY)
    ]
    # TensorBoard draws all lines alike, so one can hide another. The chart's name then says so.
    hidden: dict[str, list[str]] = {}
    for (name, own), (other, rival) in combinations(runs.items(), 2):
        for tag in (tag for tag in own if tag in rival and _coincide(own[tag][1], rival[tag][1])):
            hidden.setdefault(tag, []).append(f"{name.rpartition('/')[2]} = {other.rpartition('/')[2]}")
    if references:
        # Of the lines that share a tag the longest stays, so the truth spans every scheme's iterations.
        name = f"{results[0].method.scenario.name}/{'(measured)' if report.record else '(truth)'}".lstrip("/")
        runs[name] = dict(sorted(references, key=lambda reference: reference[1][0][-1]))
    renamed = {tag: f"{tag} ({', '.join(pairs[:3])})" for tag, pairs in hidden.items()}
    return {name: {renamed.get(tag, tag): x for tag, x in own.items()} for name, own in runs.items()}


def _coincide(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape or (known := first[np.isfinite(first)]).size < 2:
        return False
    return np.allclose(first, second, rtol=1e-9, atol=1e-3 * np.ptp(known), equal_nan=True)


def _scalars(curves: Curves) -> Values:
    for tag, (steps, values) in curves.items():
        for index in extremes(values, _MOST_POINTS):
            if abs(values[index]) < np.finfo(np.float32).max:
                yield steps[index], events.scalar(tag, float(values[index]))


def _components(result: Result) -> Iterator[tuple[str, str, str]]:
    """Quantity, name and chart title of the components that get charts."""
    for quantity in QUANTITIES:
        for name in result.tally.names(quantity)[:_MOST_COMPONENTS]:
            shown = result.with_unit(name)
            yield quantity, name, shown if quantity == "state" else f"{quantity.replace('_', ' ')}: {shown}"


def _over_time(
    result: Result, report: Report, section: str, name: str, values: np.ndarray
) -> tuple[str, Any]:
    """TensorBoard's steps are whole numbers, so a file's times serve only if they are too."""
    time = report.time(len(values))
    is_whole = time.dtype.kind in "iuf" and (time % 1 == 0).all() and (np.diff(time) > 0).all()
    steps, axis = (time, report.time_label) if is_whole else (np.arange(len(time)), "step")
    return _tag(result, report, f"{section} {axis}", name), (steps, values[: len(time)])


def _paths(result: Result, measure: str, report: Report) -> Iterator[tuple[str, Any]]:
    for quantity, name, title in _components(result):
        values, std = result.example(quantity, name, measure), result.example(quantity, name, "std")
        if measure == "truth" and quantity in OF_MEASUREMENTS:
            values = result.example("measurement", name, "value")
        elif measure == "mean" and values is not None and std is not None:
            values = np.where(np.isfinite(std), values, np.nan)
        if values is not None:
            yield _over_time(result, report, _ESTIMATES, title, values)


def _references(result: Result, report: Report) -> Iterator[tuple[str, Any]]:
    """What the estimates should be compared with, under the estimates' own tags."""
    yield from _paths(result, "truth", report)
    for name in result.tally.names("parameter")[:_MOST_ENTRIES] if result.iterates else ():
        if (key := Key("parameter", name, "estimate")) in result.tally.curves and not report.record:
            steps = np.arange(1, result.tally.curves[key].shape[1])
            yield _tag(result, report, _CONVERGENCE, name), (steps, np.full(len(steps), result.truth(name)))


def _consistency(result: Result, key: Key, rivals: list[Result], report: Report) -> tuple[str, Any]:
    """TensorBoard cannot be told to use a logarithmic axis, so the chart gets the logarithms."""
    values, name = curve(result.tally, key)[0], f"{score_title(key.name)}, 1 is right"
    shown = np.concatenate([curve(rival.tally, key)[0] for rival in rivals if key in rival.tally.curves])
    if ((shown > _WIDE_CONSISTENCY) | ((shown > 0) & (shown < 1 / _WIDE_CONSISTENCY))).any():
        values = np.log10(np.where(values > 0, values, np.nan))
        name = f"log10 of {score_title(key.name)}, 0 is right"
    return _over_time(result, report, _CONSISTENCY, name, values)


def _curves(result: Result, rivals: list[Result], report: Report) -> Iterator[tuple[str, Any]]:
    tally, entries = result.tally, result.tally.names("parameter")[:_MOST_ENTRIES]
    for quantity, name, title in _components(result):
        if (key := Key(quantity, name, "rmse")) in tally.curves:
            yield _over_time(result, report, "4 RMSE by", title, curve(tally, key)[0])
    for key in tally.curves:
        if key.group == "score":
            yield _consistency(result, key, rivals, report)
        elif result.iterates and (
            key.group == "convergence" or (key.group == "parameter" and key.name in entries)
        ):
            is_entry = key.group == "parameter"
            values = curve(tally, key)[0][is_entry:]
            place = (_CONVERGENCE, key.name) if is_entry else ("9 Solver by iteration", score_title(key.name))
            yield _tag(result, report, *place), (np.arange(1, len(values) + 1), values)
    for name in tally.names("penalties"):
        along = np.asarray(result.example("penalties", name, "value"))
        yield (
            _tag(result, report, "2 Curve by number of the penalty", score_title(name)),
            (np.arange(len(along)), along),
        )
    if report.record is None:
        yield from _by_number_of_runs(result, report)


def _by_number_of_runs(result: Result, report: Report) -> Iterator[tuple[str, Any]]:
    """How the statistics settle as the study grows."""
    entries = result.tally.names("parameter")[:_MOST_ENTRIES]
    wanted = [(quantity, name, "rmse", f"RMSE of {name}") for quantity, name, _ in _components(result)]
    wanted += [("score", name, "mean", score_title(name)) for name in result.tally.names("score")]
    for statistic, title in (("rmse", "RMSE"), ("bias", "Bias"), ("std", "Std")):
        wanted += [("parameter", entry, statistic, f"{title} of {entry}") for entry in entries]
    sizes = _sizes(len(result.failed))
    so_far = [summarize(result.tally, size) for size in sizes]
    for group, name, statistic, title in wanted:
        if group in so_far[0]:
            values = np.array([each[group][name][statistic].value for each in so_far])
            yield _tag(result, report, "7 Statistics by number of runs", title), (sizes, values)


def _sizes(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count, _SIZES_OF_STUDY + 1)[1:].round().clip(1).astype(int))


def _histograms(result: Result, report: Report) -> Values:
    section = f"8 Histograms by number of {'series' if report.record else 'runs'}"
    for name in result.tally.names("parameter")[:_MOST_ENTRIES]:
        title = f"{name} less its truth" if result.is_drawn else name
        for size in _sizes(len(result.failed)):
            values = result.spread_of(name, size)
            if len(values) > 1 and np.ptp(values) > 1e-9 * np.abs(values).max():
                yield size, events.histogram(events.tag(section, title), values)
