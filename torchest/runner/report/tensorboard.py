"""TensorBoard events. Each scheme is a run, and equal tags make the schemes overlay.

A tag says what its chart's horizontal axis is, since TensorBoard labels none. It sorts sections by
name and opens the first two, so they are numbered.
"""

import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.summary_pb2 import Summary

from torchest.runner.folder import as_yaml
from torchest.runner.montecarlo.result import Result
from torchest.runner.montecarlo.statistics import binned_curve, summarize
from torchest.runner.montecarlo.tally import Key
from torchest.runner.report import events
from torchest.runner.report.figures.cards import summary_cards
from torchest.runner.report.hparams import hparams_summaries
from torchest.runner.report.result import OF_MEASUREMENTS, QUANTITIES, STAGES, Report, score_title
from torchest.runner.report.terminal import ReportTable, printable

_MOST_COMPONENTS = 4
_DIAGNOSTICS = {"nis": "NIS", "p_value": "Whiteness p-value", "largest": "Largest innovation"}
_MOST_ENTRIES = 6
_MOST_POINTS = 500
_SIZES_OF_STUDY = 10

_CONVERGENCE, _ESTIMATES = "2 Convergence by iteration", "3 Estimates by step"
# Past this factor from 1, a linear axis hides the schemes that are right.
_WIDE_CONSISTENCY = 20

Values = Iterator[tuple[int, Summary.Value]]
Curves = dict[str, tuple[Any, Any]]


def write_events(folder: Path, report: Report, figures: list[Path], tables: list[ReportTable]) -> None:
    """The folder appears whole or not at all."""
    draft = folder.with_name(f".{folder.name}.partial")
    # Either can only be left from this same study, interrupted while it wrote its results.
    for stale in (draft, folder):
        shutil.rmtree(stale, ignore_errors=True)
    pages = {
        "Results": "\n\n".join(table.as_text() for table in tables),
        "Settings": as_yaml(report.plan.config),
    }
    texts = [(0, events.text(name, _verbatim(text))) for name, text in pages.items()]
    events.write_run(draft, [*_images(report, figures), *texts])

    metrics = [_metrics(result, report) for result in report.results]
    hparams = hparams_summaries(report, list(dict.fromkeys(tag for own in metrics for tag in own)))
    for result, own_metrics, own_hparams in zip(report.results, metrics, hparams, strict=True):
        curves = dict(_paths(result, "mean", report)) | dict(_curves(result, report)) | own_metrics
        # Histograms do not overlay, so several scenarios would make a wall. The figures have them.
        histograms = _histograms(result) if len(report.plan.scenarios) == 1 else ()
        settings = [(0, summary.value[0]) for summary in own_hparams]
        events.write_run(draft / result.method.name, [*settings, *_scalars(curves), *histograms])
    for results in report.by_scenario():
        references = [reference for result in results for reference in _references(result, report)]
        # Of the lines that share a tag the longest stays, so the truth spans every scheme's iterations.
        if curves := dict(sorted(references, key=lambda reference: len(reference[1][0]))):
            name = "(measured)" if report.record else "(truth)"
            events.write_run(draft / results[0].method.scenario.name / name, _scalars(curves))
    draft.rename(folder)


def _verbatim(text: str) -> str:
    """Markdown shows indented lines as they are, whatever they hold."""
    return "\n".join(f"    {printable(line)}" for line in text.splitlines())


def _tag(result: Result, section: str, name: str) -> str:
    """Scenarios are different problems, so they do not share charts."""
    scenario = result.method.scenario.name
    name = re.sub(r"[/\\]", "|", printable(name))
    return f"{section}{f' ({scenario})' if scenario else ''}/{name}"


def _images(report: Report, figures: list[Path]) -> Values:
    for results in report.by_scenario():
        for number, (title, png) in enumerate(summary_cards(results, report.record is None), start=1):
            yield 0, events.image(_tag(results[0], "1 Summary", f"{number} {title}"), png)
    for number, path in enumerate(figures, start=1):
        yield 0, events.image(f"6 Figures/{number} {path.stem}", path.read_bytes())


def _scalars(curves: Curves) -> Values:
    largest = float(np.finfo(np.float32).max)
    for tag, (steps, values) in curves.items():
        for step, value in zip(steps, np.asarray(values).tolist(), strict=True):
            if abs(value) < largest:
                yield step, events.scalar(tag, value)


def _components(result: Result) -> Iterator[tuple[str, str, str]]:
    """Quantity, name and chart title of the components that get charts."""
    for quantity in QUANTITIES:
        for name in result.tally.names(quantity)[:_MOST_COMPONENTS]:
            yield quantity, name, name if quantity == "state" else f"{quantity.replace('_', ' ')}: {name}"


def _thinned(values: np.ndarray, report: Report) -> tuple[np.ndarray, np.ndarray]:
    padding = report.record.y.shape[1] - report.record.lengths[0] if report.record else 0
    length = len(values) - padding
    steps = np.arange(0, length, -(-length // _MOST_POINTS))
    return steps, values[steps]


def _paths(result: Result, measure: str, report: Report) -> Iterator[tuple[str, Any]]:
    for quantity, name, title in _components(result):
        values = result.example(quantity, name, measure)
        if measure == "truth" and quantity in OF_MEASUREMENTS:
            values = result.example("measurement", name, "value")
        elif (
            measure == "mean"
            and values is not None
            and (std := result.example(quantity, name, "std")) is not None
        ):
            values = np.where(np.isfinite(std), values, np.nan)
        if values is not None:
            yield _tag(result, _ESTIMATES, title), _thinned(values, report)


def _references(result: Result, report: Report) -> Iterator[tuple[str, Any]]:
    """What the estimates should be compared with, under the estimates' own tags."""
    yield from _paths(result, "truth", report)
    for name in result.tally.names("parameter")[:_MOST_ENTRIES] if result.iterates else ():
        if (truth := result.example("parameter", name, "truth")) is not None:
            last = result.tally.curves[Key("parameter", name, "estimate")].shape[1] - 1
            yield _tag(result, _CONVERGENCE, name), (range(1, last + 1), [float(truth)] * last)


def _consistency(result: Result, key: Key, report: Report) -> tuple[str, Any]:
    """TensorBoard cannot be told to use a logarithmic axis, so the chart gets the logarithms."""
    steps, values = binned_curve(result.tally, key)
    rivals = [
        r for r in report.results if r.method.scenario is result.method.scenario and key in r.tally.curves
    ]
    shown = np.concatenate([binned_curve(rival.tally, key)[1] for rival in rivals])
    name = f"{score_title(key.name)}, 1 is right"
    if ((shown > _WIDE_CONSISTENCY) | ((shown > 0) & (shown < 1 / _WIDE_CONSISTENCY))).any():
        name, values = (
            f"log10 of {score_title(key.name)}, 0 is right",
            np.log10(np.where(values > 0, values, np.nan)),
        )
    return _tag(result, "5 Consistency by step", name), (steps, values)


def _curves(result: Result, report: Report) -> Iterator[tuple[str, Any]]:
    tally = result.tally
    for quantity, name, title in _components(result):
        if (key := Key(quantity, name, "rmse")) in tally.curves:
            yield _tag(result, "4 RMSE by step", title), binned_curve(tally, key)
    entries = tally.names("parameter")[:_MOST_ENTRIES]
    for key in tally.curves:
        if key.group == "score":
            yield _consistency(result, key, report)
        elif key.group == "convergence" and result.iterates:
            yield _tag(result, "9 Solver by iteration", score_title(key.name)), binned_curve(tally, key)
        elif key.group == "parameter" and key.name in entries and result.iterates:
            steps, values = binned_curve(tally, key)
            yield _tag(result, _CONVERGENCE, key.name), (steps[1:], values[1:])


def _metrics(result: Result, report: Report) -> Curves:
    """The numbers that the HParams tab compares. It shows the last value of each."""
    count = len(result.failed)
    curves: Curves = {}
    entries = result.tally.names("parameter")[:_MOST_ENTRIES]
    if report.record:
        for (group, name, measure), values in result.tally.per_run.items():
            if group == "score" or measure in _DIAGNOSTICS or (name in entries and measure == "estimate"):
                title = {"score": score_title(name), "parameter": name}.get(group)
                title = title or f"{_DIAGNOSTICS[measure]}, {STAGES[name]}"
                curves[_tag(result, "4 Results by series", title)] = (
                    range(min(count, _MOST_POINTS)),
                    values[:_MOST_POINTS],
                )
        return curves

    wanted = [(quantity, name, "rmse", f"RMSE of {name}") for quantity, name, _ in _components(result)]
    wanted += [("parameter", entry, "rmse", f"RMSE of {entry}") for entry in entries]
    wanted += [("score", name, "mean", score_title(name)) for name in reversed(result.tally.names("score"))]
    for statistic, title in (("bias", "Bias"), ("std", "Std")):
        wanted += [("parameter", entry, statistic, f"{title} of {entry}") for entry in entries]
    sizes = _sizes(count)
    so_far = [summarize(result.tally, size) for size in sizes]
    for group, name, statistic, title in wanted:
        if group in so_far[0]:
            settling = [each[group][name][statistic].value for each in so_far]
            curves[_tag(result, "7 Statistics by number of runs", title)] = (sizes, settling)
    return curves


def _sizes(count: int) -> np.ndarray:
    """Numbers of runs at which to show the statistics, so that their settling can be seen."""
    return np.unique(np.linspace(0, count, _SIZES_OF_STUDY + 1)[1:].round().clip(1).astype(int))


def _histograms(result: Result) -> Values:
    for name in result.tally.names("parameter")[:_MOST_ENTRIES]:
        for size in _sizes(len(result.failed)):
            values = result.tally.per_run[Key("parameter", name, "estimate")][:size]
            values = values[np.isfinite(values)]
            if len(values) > 1 and np.ptp(values) > 1e-9 * np.abs(values).max():
                yield size, events.histogram(_tag(result, "8 Histograms by number of runs", name), values)
