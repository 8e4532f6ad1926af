"""The tables of a run on a data file."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from torchest.identification.analysis.diagnose import ABOUT_CHANGING, CHANGING, CONSISTENT, OUTLIERS, verdict
from torchest.io import Record
from torchest.runner.algorithms.entries import Entry
from torchest.runner.montecarlo.result import Result
from torchest.runner.montecarlo.tally import Key
from torchest.runner.report.result import STAGES, names_in, score_title
from torchest.runner.report.tables.digits import ABSENT, plain
from torchest.runner.report.terminal import ReportTable
from torchest.runner.scenario.system import System

_SERIES = 8
_EVENTS = 30
# A larger gain is left to the files.
_GAIN_STATES, _GAIN_SENSORS = 8, 4
_FLAGS = ("failed", "converged", "not_definite")
_LOST_ABOVE = 2
_ADVICE = {
    STAGES["given"]: "Do not trust the bands yet. algorithm=estimate_noise finds Q and R from the data.",
    STAGES["adapted"]: "No change of Q and R explains this, so the model may lack something.",
    STAGES["after"]: "The model may lack something: a trend, a season, an input or a sensor's offset.",
}
_ABOUT_OUTLIERS = "Outliers inflate Q and R: {}. If a code such as -999 marks gaps, give it as data.missing."
_ABOUT_CRITERIA = "AIC and BIC compare only models that have the same regressors and other unknown states."
_ABOUT_A_LOST_FILTER = (
    "The NIS is far above 1, so do not trust the estimates. Check Q, R and the start, "
    "and that no measured angle wraps round."
)


def record_tables(results: list[Result], record: Record) -> Iterator[ReportTable]:
    """For the schemes of one scenario."""
    count = len(record.lengths)
    note = f"The first {_SERIES} of {count:,} series. runs.csv has them all." if count > _SERIES else ""
    cases = [(result, series) for result in results for series in range(min(count, _SERIES))]

    def table(
        title: str, header: list[str], rows: list[list[list[str]]], caution: str = "", more: str = ""
    ) -> Iterator[ReportTable]:
        """`rows` has each case's. Columns that say nothing are left out."""
        cells = [
            [
                result.label if len(results) > 1 else ABSENT,
                record.series_names[series] if count > 1 else ABSENT,
                *row,
            ]
            for (result, series), own in zip(cases, rows, strict=True)
            for row in own
        ]
        header = ["Scheme", "Series", *header]
        kept = [i for i in range(len(header)) if any(row[i] not in (ABSENT, "") for row in cells)]
        if cells:
            shown = [[row[i] for i in kept] for row in cells]
            yield ReportTable(title, [header[i] for i in kept], shown, f"{note} {more}".strip(), caution)

    levels = {result.method.options.get("intervals") or True for result in results}
    level = 0.95 if levels == {True} else levels.pop() if len(levels) == 1 else None
    interval = f"{100 * level:g}% interval" if level else "Interval"
    yield from table(
        "Estimated covariances",
        ["Entry", "Of", "Prior", "Estimate", "Standard error", interval, "Remark"],
        [[] if result.fitted else _parameters(result, series) for result, series in cases],
    )
    yield from table(
        "Fitted parameters",
        ["Parameter", "Start", "Estimate", "Standard error", interval],
        [_fitted(*case) for case in cases],
    )
    poles = [x for r, i in cases if r.steady and (x := r.steady["pole_sizes"][i].max()) >= 0]
    yield from table(
        "Steady-state gain: the estimate is the prediction plus this times the innovation",
        ["State", *record.y_names],
        [_gain(*case) for case in cases],
        more=f"The filter's slowest pole has a size of {max(poles):.6g}." if poles else "",
    )
    yield from table(
        "Faults",
        ["When", "Kind", "In", "Size", "Standard error", "Cannot be told from"],
        [_events(*case, record) for case in cases],
        more="events.csv has them all.",
    )
    scores = names_in(results, "score")
    yield from table(
        "Outcome",
        [score_title(name) for name in scores],
        [[[_score(*case, name) for name in scores]] for case in cases],
        _ABOUT_A_LOST_FILTER
        if any(_value(*case, "score", "nis", "value") > _LOST_ABOVE for case in cases)
        else "",
        _ABOUT_CRITERIA * ("aic" in scores),
    )
    diagnostics = [_diagnostics(*case, record) for case in cases]
    yield from table(
        "Innovations: a right model gives a NIS near 1, and a p-value that is not small",
        ["Covariances", "NIS", "Whiteness p-value", "Largest", "Verdict"],
        diagnostics,
        _advice([rows[-1] for rows in diagnostics if rows], results),
    )


def _advice(last_rows: list[list[str]], results: list[Result]) -> str:
    methods = [result.method for result in results]
    cure = "algorithm=detect_faults tells spikes from jumps"
    if any("robust" in method.adapter.options and not method.options.get("robust") for method in methods):
        cure = "algorithm.robust=true leaves them out, and marks them"
    for stage, *_, faults in last_rows:
        if faults not in (CONSISTENT, ABSENT):
            general = "" if faults == OUTLIERS else _ADVICE.get(stage, "")
            if CHANGING in faults and stage != STAGES["adapted"]:
                general = f"{general * ('not white' in faults)} algorithm={ABOUT_CHANGING}."
            return f"{general} {_ABOUT_OUTLIERS.format(cure) if OUTLIERS in faults else ''}".strip()
    return ""


def _value(result: Result, series: int, *key: str) -> float:
    values = result.tally.per_run.get(Key(*key))
    return math.nan if values is None else float(values[series])


def _parameters(result: Result, series: int) -> list[list[str]]:
    system, rows = result.method.system, []
    for name in result.tally.names("parameter"):
        entry = Entry.named(name)
        estimate = _value(result, series, "parameter", name, "estimate")
        on_boundary = _value(result, series, "parameter", name, "on_boundary") > 0
        negative = estimate < 0 and entry.is_variance
        rows.append(
            [
                name,
                _of_factor(system, entry) if entry.scale else " with ".join(system.noises_of(*entry[:3])),
                plain(1.0 if entry.scale else float(system.noise[entry.matrix][entry.row, entry.column])),
                *_estimate(result, series, name),
                "negative: not a variance" if negative else "on the boundary" if on_boundary else "",
            ]
        )
    return rows


def _of_factor(system: System, entry: Entry) -> str:
    return (
        "the variances of data.sigma"
        if entry.matrix == "R" and system.sigma is not None
        else f"all of {entry.matrix}"
    )


def _estimate(result: Result, series: int, name: str) -> list[str]:
    """With its standard error and interval."""
    estimate, stderr, low, high = (
        _value(result, series, "parameter", name, measure)
        for measure in ("estimate", "stderr", "low", "high")
    )
    # Enough digits to tell the ends apart.
    digits = (
        3 + max(0, math.ceil(math.log10(abs(estimate) / (high - low))))
        if estimate and 0 < high - low < math.inf
        else 3
    )
    ends = (
        ABSENT if math.isnan(low) and math.isnan(high) else f"{plain(low, digits)} to {plain(high, digits)}"
    )
    return [plain(estimate, max(digits, 6)), plain(stderr, 3), ends]


def _fitted(result: Result, series: int) -> list[list[str]]:
    start = (
        result.method.system.parameters | (result.method.options.get("start") or {}) if result.fitted else {}
    )
    names = result.tally.names("parameter") if result.fitted else []
    return [
        [name, plain(float(start.get(name, math.nan))), *_estimate(result, series, name)] for name in names
    ]


def _gain(result: Result, series: int) -> list[list[str]]:
    if (
        not result.steady
        or (gain := result.steady["gain"][series]).shape[0] > _GAIN_STATES
        or gain.shape[1] > _GAIN_SENSORS
    ):
        return []
    rows = zip(result.method.system.names["state"], gain, strict=True)
    return [[name, *(plain(value, 6) for value in row)] for name, row in rows]


def _events(result: Result, series: int, record: Record) -> list[list[str]]:
    """Of a long list, the jumps and offsets, and a count of the rest."""
    if result.tally.events is None:
        return []
    own = [event for event in result.tally.events if event["series"] == series]
    shown = own if len(own) <= _EVENTS else [event for event in own if event["kind"] != "spike"][:_EVENTS]
    rows = [
        [
            _when(record, series, event["step"]),
            event["kind"],
            event["name"],
            plain(event["size"], 4),
            plain(event["stderr"], 3),
            result.alternatives_to(event),
        ]
        for event in shown
    ]
    left = Counter(event["kind"] for event in own) - Counter(event["kind"] for event in shown)
    rest = ", ".join(f"{count} {kind}{'s' * (count > 1)}" for kind, count in left.items())
    return rows + ([["", f"and {rest}" if own else "none", *[""] * 4]] if left or not own else [])


def _score(result: Result, series: int, name: str) -> str:
    value = _value(result, series, "score", name, "value")
    if name in _FLAGS and not math.isnan(value):
        return "yes" if value else "no"
    return plain(value, 9 if name in ("log_likelihood", "aic", "bic") else 4)


def _diagnostics(result: Result, series: int, record: Record) -> list[list[str]]:
    measured = int(np.isfinite(record.y[series]).sum())
    rows = []
    for stage in result.tally.names("diagnostics"):
        measures = ("nis", "p_value", "largest", "largest_step", "variance_p_value")
        nis, p_value, largest, step, variance_p_value = (
            _value(result, series, "diagnostics", stage, name) for name in measures
        )
        rows.append(
            [
                STAGES[stage],
                plain(nis),
                "< 1e-9" if p_value < 1e-9 else plain(p_value, 2),
                ABSENT
                if math.isnan(largest)
                else f"{plain(largest, 3)} std at {_when(record, series, int(step))}",
                verdict(nis, p_value, largest, measured, variance_p_value),
            ]
        )
    return rows


def _when(record: Record, series: int, step: int) -> str:
    time = record.plot_time(series)[step]
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="auto"))
    return f"{record.time_name} {time:.12g}"
