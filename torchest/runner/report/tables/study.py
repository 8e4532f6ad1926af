"""The tables of a Monte Carlo study."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

from torchest.runner.montecarlo.result import Result
from torchest.runner.montecarlo.statistics import Statistic, is_skewed, marked_runs
from torchest.runner.report.result import QUANTITIES, SHARES, names_in, score_title
from torchest.runner.report.tables.digits import (
    ABSENT,
    Number,
    like,
    percent,
    plain,
    rounded,
    with_error,
    with_median,
)
from torchest.runner.report.terminal import ReportTable

_COLUMNS = 5
_COMPONENTS = 12


def study_tables(results: list[Result]) -> Iterator[ReportTable]:
    """For the schemes of one scenario."""
    estimators = [result for result in results if result.tally.names("parameter")]
    for entries in _in_columns(names_in(results, "parameter")):
        if not estimators[0].is_drawn:  # The mean of the estimates of different truths says little.
            yield _estimates(estimators, entries)
        yield _parameter_errors(estimators, entries)
    for quantity in QUANTITIES:
        if any(quantity in result.statistics for result in results):
            yield _trajectory_errors(results, quantity)
    if faults := names_in(results, "fault"):
        yield _faults(results, faults)
    hidden = ("failed", "delay") if faults else ("failed",)
    for scores in _in_columns([name for name in names_in(results, "score") if name not in hidden]) or [[]]:
        yield _scores(results, scores)


def _in_columns(names: list[str]) -> list[list[str]]:
    return [names[start : start + _COLUMNS] for start in range(0, len(names), _COLUMNS)]


def _constants(results: list[Result], entries: list[str], statistic: str) -> list[float]:
    """The truth or the bound of each entry, from the first scheme that has it."""
    found = ([result.find("parameter", entry, statistic) for result in results] for entry in entries)
    return [next((each.value for each in options if each), float("nan")) for options in found]


def _estimates(results: list[Result], entries: list[str]) -> ReportTable:
    truths = _constants(results, entries, "truth")

    def row(label: str, pairs: list[list[float] | None], sign: str = "") -> list[str]:
        cells = [
            Number(f"{sign}{like(pair[0], truth)} ({like(pair[1], truth)})") if pair else ABSENT
            for pair, truth in zip(pairs, truths, strict=True)
        ]
        return [label, *cells]

    rows = []
    for result in results:
        own = [result.statistics["parameter"].get(entry) for entry in entries]
        rows.append(row(result.label, [[s["mean"].value, s["std"].value] if s else None for s in own]))
        errors = [[s["mean"].stderr, s["std"].stderr] if s else None for s in own]
        rows.append(row("  sampling error", errors, "±"))
        if published := result.method.scheme.published:
            rows.append(row("  paper", [published.get(entry) for entry in entries]))
    header = [
        "Scheme",
        *(
            f"{entry} = {plain(truth)}".removesuffix(f" = {ABSENT}")
            for entry, truth in zip(entries, truths, strict=True)
        ),
    ]
    return ReportTable("Estimates: mean (standard deviation) over the runs", header, rows)


def _parameter_errors(results: list[Result], entries: list[str]) -> ReportTable:
    rows = []
    for result in results:
        level = result.method.options.get("intervals")
        lines: list[tuple[str, str, Callable[[Statistic | None], str]]] = [
            ("  over the bound", "rmse_over_bound", with_error),
            (f"  in {100 * level if isinstance(level, float) else 95:g}% interval", "coverage", percent),
        ]
        find = partial(result.find, "parameter")
        if any(is_skewed(find(entry, "rmse"), find(entry, "median_rmse")) for entry in entries):
            lines.insert(0, ("  from the median error", "median_rmse", with_error))
        if result.fitted or result.is_drawn:
            lines.insert(0, ("  bias", "bias", with_error))
        rows.append([result.label, *(with_error(find(entry, "rmse")) for entry in entries)])
        for label, statistic, show in lines:
            if any(find(entry, statistic) for entry in entries):
                rows.append([label, *(show(find(entry, statistic)) for entry in entries)])
    bounds = [rounded(bound) for bound in _constants(results, entries, "bound")]
    if set(bounds) != {ABSENT}:
        rows.append(["Cramér-Rao bound", *bounds])
    return ReportTable("RMSE of the estimates ± its Monte Carlo standard error", ["Scheme", *entries], rows)


def _without_marked(result: Result) -> str:
    """The label of a row for the other runs, if some but not all are marked as inconsistent or collapsed."""
    marked = marked_runs(result.tally.per_run)
    count = 0 if marked is None else int(marked.sum())
    return f"  without the {count:,} marked" if 0 < count < (~result.failed).sum() else ""


def _trajectory_errors(results: list[Result], quantity: str) -> ReportTable:
    names, rows = names_in(results, quantity), []
    for name in names[:_COMPONENTS]:
        for result in results:
            find = partial(result.find, quantity, name)
            if find("rmse"):
                cells = [with_error(find(statistic)) for statistic in ("rmse", "median_rmse", "reported_std")]
                rows.append([name, result.label, *cells, percent(find("coverage"))])
                if label := _without_marked(result):
                    rmse, std, coverage = (
                        find(f"unmarked_{x}") for x in ("rmse", "reported_std", "coverage")
                    )
                    rows.append(["", label, with_error(rmse), ABSENT, with_error(std), percent(coverage)])
    header = ["Component", "Scheme", "RMSE", "Median run's", "Reported std", "In 95% band"]
    notes = [f"summary.json has the other {len(names) - _COMPONENTS}."] if len(names) > _COMPONENTS else []
    errors = [own for result in results for own in result.statistics.get(quantity, {}).values()]
    if any(is_skewed(own["rmse"], own["median_rmse"]) for own in errors):
        notes.append("Where the RMSE is far above the median run's, some runs lost track: see runs.csv.")
    note = " ".join(notes)
    return ReportTable(
        f"{QUANTITIES[quantity]}: errors ± their Monte Carlo standard errors", header, rows, note
    )


def _faults(results: list[Result], faults: list[str]) -> ReportTable:
    rows = []
    for name, result in product(faults, results):
        if own := result.statistics.get("fault", {}).get(name):
            true = [plain(own[measure].value, 6) for measure in ("true_step", "true_size")]
            found = [percent(own["found"]), with_error(own["delay"]), with_error(own["size"])]
            rows.append([name.replace("_", " "), *true, result.label, *found])
    header = ["Fault", "Step", "Size", "Scheme", "Found", "Delay in steps", "Size found"]
    return ReportTable(
        "Faults ± their Monte Carlo standard errors", header, rows, "events.csv has every alarm."
    )


def _scores(results: list[Result], scores: list[str]) -> ReportTable:
    def cell(result: Result, name: str) -> str:
        mean, median = (result.find("score", name, statistic) for statistic in ("mean", "median"))
        if name.startswith(("nees", "nis")) and median and is_skewed(mean, median):
            return with_median(with_error(mean), median)
        return (percent if name in SHARES else with_error)(mean)

    rows = []
    for result in results:
        failed = f"{result.failed.sum():,} of {len(result.failed):,}"
        rows.append([result.label, failed, *(cell(result, name) for name in scores)])
        unmarked = [result.find("score", name, "unmarked_mean") for name in scores]
        if (label := _without_marked(result)) and any(unmarked):
            rows.append([label, ABSENT, *map(with_error, unmarked)])
    consistency = any(name.startswith(("nees", "nis")) for name in scores)
    note = "NEES and NIS are per degree of freedom: 1 where the reported covariances are right."
    note += " The median run's is in brackets." * any(text.endswith(")") for row in rows for text in row[2:])
    return ReportTable(
        "Runs", ["Scheme", "Failed", *map(score_title, scores)], rows, note if consistency else ""
    )
