"""The few columns of a table of results that answer the question, for a run and a sweep alike."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, zip_longest
from typing import Any, NamedTuple

from torchest.runner.montecarlo.statistics import Statistic, is_skewed
from torchest.runner.report.result import QUANTITIES, SHARES, STAGES, score_title
from torchest.runner.report.summaries import NAMES, Row, column_name
from torchest.runner.report.tables.digits import ABSENT, percent, rounded, with_error, with_median

_LABELS = {"scheme": "label", "scenario": "scenario_label"}
_SMALL_P_VALUE = 0.01
# A NEES or NIS is marked as wrong if it is this far from 1, and also three standard errors.
_INCONSISTENT = 1.25


class Headline(NamedTuple):
    """A column of the rows, its title, and the name of what it is about.

    The kinds are error (an RMSE), ratio (that over its bound), estimate, found (the share of runs in which a
    fault was), consistency (right at 1), check (shown where it fails) and score.
    """

    column: str
    title: str
    name: str
    kind: str
    median: str = ""

    def of(self, row: Row, column: str = "") -> Statistic:
        column = column or self.column
        value, stderr = row.get(column), row.get(f"{column}_stderr") or row.get(f"{column}.stderr")
        return Statistic(math.nan if value is None else value, stderr or math.nan)

    def text(self, row: Row, brief: bool = False) -> str:
        """With the median where a few runs dominate the mean. `brief` leaves out the standard error."""
        found = self.of(row)
        if self.column in ("converged", "not_definite") and not math.isnan(found.value):
            return "yes" if found.value else "no"
        if self.kind == "found" or self.column.removesuffix(".mean") in SHARES:
            return percent(Statistic(found.value) if brief else found)
        text = rounded(found.value) if brief and self.kind != "score" else with_error(found)
        if self.has_lost_runs(row):
            return with_median(text, self.of(row, self.median), 2 if brief else 3)
        return text

    def bound(self, row: Row) -> float:
        """The Cramér-Rao bound on an RMSE, or NaN."""
        return self.of(row, f"{self.name}.bound").value if self.column == f"{self.name}.rmse" else math.nan

    def has_lost_runs(self, row: Row) -> bool:
        # Where each run has its own bound, the errors differ in scale although no run is lost.
        if self.kind == "error" and self.of(row, f"{self.name}.bound").stderr > 0:
            return False
        return bool(self.median) and is_skewed(self.of(row), self.of(row, self.median))

    def is_wrong(self, row: Row) -> bool:
        value, stderr = self.of(row)
        if self.column == "failed":
            return value > 0
        if self.kind == "consistency":
            return (value > _INCONSISTENT or value < 1 / _INCONSISTENT) and not abs(value - 1) < 3 * stderr
        return self.kind == "check" and value < (_SMALL_P_VALUE if "p_value" in self.column else 1)


@dataclass(frozen=True)
class Overview:
    """The rows of a run or a sweep, their headlines, and the `swept` keys."""

    rows: list[Row]
    headlines: list[Headline]
    swept: list[str]

    @staticmethod
    def of(rows: list[Row], summaries: list[dict[str, Any]], swept: list[str]) -> "Overview":
        # Taken in turn, so that each of several models has its first error among the first columns.
        lists = [_headlines(result) for summary in summaries for result in summary["results"].values()]
        found = dict.fromkeys(filter(None, chain(*zip_longest(*lists))))
        known = [h for h in found if any(math.isfinite(h.of(row).value) for row in rows)]
        return Overview(rows, known, swept)

    def only(self, key: str, value: Any) -> "Overview":
        rows = [row for row in self.rows if row.get(key) == value]
        known = [h for h in self.headlines if any(math.isfinite(h.of(row).value) for row in rows)]
        return Overview(rows, known, self.swept)

    @property
    def keys(self) -> list[str]:
        """Those that say what a row is of."""
        return [*self.swept, *(name for name in NAMES if any(name in row for row in self.rows))]

    def values(self, key: str) -> list[Any]:
        return list(dict.fromkeys(row.get(key) for row in self.rows))

    def varying(self, *besides: str) -> list[str]:
        return [key for key in self.keys if key not in besides and len(self.values(key)) > 1]

    def among(self, *kinds: str) -> list[Headline]:
        return [headline for headline in self.headlines if headline.kind in kinds]

    def largest(self, headline: Headline) -> float:
        return max((x for row in self.rows if math.isfinite(x := headline.of(row).value)), default=-math.inf)

    def leading(self, most: int) -> list[Headline]:
        """The errors or estimates, with room kept for what says whether to believe them."""
        failing = [h for h in self.among("check") if any(map(h.is_wrong, self.rows))]
        main, checks = self.among("error", "estimate", "found"), failing + self.among("consistency")
        if not self.among("error"):
            checks += self.among("score")
        kept = min(len(checks), 2 + bool(failing), most // 2)
        return (main[: most - kept] + checks)[:most]


def label_of(row: Row, key: str) -> str:
    """A scheme or a scenario goes by its label."""
    value = row.get(_LABELS.get(key, key)) or row.get(key)
    return ABSENT if value is None else str(value)


def described(row: Row, keys: list[str]) -> str:
    return ", ".join(label_of(row, key) if key in NAMES else f"{key}={label_of(row, key)}" for key in keys)


def _headlines(result: dict[str, Any]) -> list[Headline]:
    if "statistics" in result:
        return list(_of_study(result["statistics"]))
    series = result["series"][0]
    found = [Headline(name, name, name, "estimate") for name in series.get("parameter", {})]
    for stage in (stage for stage in series.get("diagnostics", {}) if stage != "before"):
        found += [
            Headline(f"diagnostics.{stage}.nis", f"NIS, {STAGES[stage]}", "NIS", "consistency"),
            Headline(f"diagnostics.{stage}.p_value", f"Whiteness p, {STAGES[stage]}", "White p", "check"),
        ]
    found += [Headline("events", "Faults found", "Faults", "score")] * ("events" in series)
    return found + [_score(name, name) for name in series["score"] if name != "failed"]


def _of_study(statistics: dict[str, Any]) -> Iterator[Headline]:
    # A bias is what its study is about, so it goes before the states.
    for group in dict.fromkeys(("parameter", "bias", *QUANTITIES)):
        for name in statistics.get(group, {}):
            column = column_name(group, name)
            yield Headline(f"{column}.rmse", f"RMSE of {name}", name, "error", f"{column}.median_rmse")
    for name in statistics.get("parameter", {}):
        title = f"RMSE of {name} over its bound"
        yield Headline(f"{name}.rmse_over_bound", title, name, "ratio", f"{name}.median_over_bound")
    for name in statistics.get("fault", {}):
        words = name.replace("_", " ").capitalize()
        yield Headline(f"fault.{name}.found", f"{words}, found", words, "found")
    pooled = ("failed", "detection_rate", "delay", "false_alarms") if "fault" in statistics else ("failed",)
    yield from (_score(name, f"{name}.mean") for name in statistics["score"] if name not in pooled)


def _score(name: str, column: str) -> Headline:
    title = score_title(name)
    if name.startswith(("nees", "nis")):
        return Headline(column, title, title.replace(",", ""), "consistency", f"{name}.median")
    return Headline(column, title, title, "check" if name == "converged" else "score")
