"""TensorBoard events. Each scheme is a run, and equal tags make the schemes overlay.

A tag says what its chart's horizontal axis is, since TensorBoard labels none.
"""

import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import SummaryWriter

from torchest.runner.folder import as_yaml
from torchest.runner.montecarlo.result import Result
from torchest.runner.montecarlo.statistics import binned_curve, summarize
from torchest.runner.montecarlo.tally import Key
from torchest.runner.report.hparams import hparams_summaries
from torchest.runner.report.result import OF_MEASUREMENTS, QUANTITIES, STAGES, Report, score_title
from torchest.runner.report.terminal import ReportTable, printable

_MOST_COMPONENTS = 4
_DIAGNOSTICS = {"nis": "NIS", "p_value": "Whiteness p-value", "largest": "Largest innovation"}
_MOST_ENTRIES = 6
_MOST_POINTS = 500
_SIZES_OF_STUDY = 10

Curves = dict[str, tuple[Any, Any]]


def write_events(folder: Path, report: Report, figures: list[Path], tables: list[ReportTable]) -> None:
    """The folder appears whole or not at all."""
    draft = folder.with_name(f".{folder.name}.partial")
    # Either can only be left from this same study, interrupted while it wrote its results.
    for stale in (draft, folder):
        shutil.rmtree(stale, ignore_errors=True)
    with SummaryWriter(str(draft)) as writer:
        for number, path in enumerate(figures, start=1):
            image = Summary.Image(encoded_image_string=path.read_bytes())
            summary = Summary(value=[Summary.Value(tag=f"Figures/{number} {path.stem}", image=image)])
            writer._get_file_writer().add_summary(summary, 0)
        writer.add_text("Results", _verbatim("\n\n".join(table.as_text() for table in tables)), 0)
        writer.add_text("Settings", _verbatim(as_yaml(report.plan.config)), 0)

    metrics = [_metrics(result, report) for result in report.results]
    hparams = hparams_summaries(report, list(dict.fromkeys(tag for own in metrics for tag in own)))
    for result, own_metrics, own_hparams in zip(report.results, metrics, hparams, strict=True):
        with SummaryWriter(str(draft / result.method.name), max_queue=10_000) as writer:
            _add_curves(writer, dict(_paths(result, "mean", report)) | dict(_curves(result)) | own_metrics)
            # Histograms do not overlay, so several scenarios would make a wall. The figures have them.
            if len(report.plan.scenarios) == 1:
                _add_histograms(writer, result)
            for summary in own_hparams:
                writer._get_file_writer().add_summary(summary)
    for results in report.by_scenario():
        references = [reference for result in results for reference in _references(result, report)]
        # Of the lines that share a tag the longest stays, so the truth spans every scheme's iterations.
        if curves := dict(sorted(references, key=lambda reference: len(reference[1][0]))):
            name = "(measured)" if report.record else "(truth)"
            with SummaryWriter(
                str(draft / results[0].method.scenario.name / name), max_queue=10_000
            ) as writer:
                _add_curves(writer, curves)
    draft.rename(folder)


def _verbatim(text: str) -> str:
    """Markdown shows indented lines as they are, whatever they hold."""
    return "\n".join(f"    {printable(line)}" for line in text.splitlines())


def _tag(result: Result, section: str, name: str) -> str:
    """Scenarios are different problems, so they do not share charts."""
    scenario = result.method.scenario.name
    name = re.sub(r"[/\\]", "|", printable(name))
    return f"{section}{f' ({scenario})' if scenario else ''}/{name}"


def _add_curves(writer: SummaryWriter, curves: Curves) -> None:
    for tag, (steps, values) in curves.items():
        for step, value in zip(steps, values, strict=True):
            if abs(value) < np.finfo(np.float32).max:
                writer.add_scalar(tag, value, step)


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
            yield _tag(result, "Estimates by step", title), _thinned(values, report)


def _references(result: Result, report: Report) -> Iterator[tuple[str, Any]]:
    """What the estimates should be compared with, under the estimates' own tags."""
    yield from _paths(result, "truth", report)
    for name in result.tally.names("parameter")[:_MOST_ENTRIES] if result.iterates else ():
        if (truth := result.example("parameter", name, "truth")) is not None:
            last = result.tally.curves[Key("parameter", name, "estimate")].shape[1] - 1
            yield _tag(result, "Convergence by iteration", name), (range(1, last + 1), [float(truth)] * last)


def _curves(result: Result) -> Iterator[tuple[str, Any]]:
    tally = result.tally
    for quantity, name, title in _components(result):
        if (key := Key(quantity, name, "rmse")) in tally.curves:
            yield _tag(result, "RMSE by step", title), binned_curve(tally, key)
    entries = tally.names("parameter")[:_MOST_ENTRIES]
    for key in tally.curves:
        if key.group == "score":
            section = "Consistency by step, 1 is right"
            yield _tag(result, section, score_title(key.name)), binned_curve(tally, key)
        elif key.group == "convergence" and result.iterates:
            yield _tag(result, "Convergence by iteration", score_title(key.name)), binned_curve(tally, key)
        elif key.group == "parameter" and key.name in entries and result.iterates:
            steps, values = binned_curve(tally, key)
            yield _tag(result, "Convergence by iteration", key.name), (steps[1:], values[1:])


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
                curves[_tag(result, "Results by series", title)] = (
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
            curves[_tag(result, "Statistics by number of runs", title)] = (sizes, settling)
    return curves


def _sizes(count: int) -> np.ndarray:
    """Numbers of runs at which to show the statistics, so that their settling can be seen."""
    return np.unique(np.linspace(0, count, _SIZES_OF_STUDY + 1)[1:].round().clip(1).astype(int))


def _add_histograms(writer: SummaryWriter, result: Result) -> None:
    for name in result.tally.names("parameter")[:_MOST_ENTRIES]:
        for size in _sizes(len(result.failed)):
            values = result.tally.per_run[Key("parameter", name, "estimate")][:size]
            values = values[np.isfinite(values)]
            if len(values) > 1 and np.ptp(values) > 1e-9 * np.abs(values).max():
                bins: Any = 30
                writer.add_histogram(_tag(result, "Histograms by number of runs", name), values, size, bins)
