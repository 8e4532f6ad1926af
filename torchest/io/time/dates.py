"""Turning text into dates. The order of day and month is never guessed."""

import re
from datetime import datetime
from itertools import product

import numpy as np
import pandas as pd

from torchest.errors import InputError
from torchest.io.tables.table import Column

DATE = np.dtype("datetime64[us]")
ORDERS = {"day-first": "%d/%m/%Y", "month-first": "%m/%d/%Y", "year-first": "%y/%m/%d"}

_MOST_FORMS = 12
_ISO = re.compile(r"\d{4}-\d\d(?:-\d\d(?:[T ]\d\d:\d\d.*(?<![APap][Mm]))?)?|\d{8}T\d{6}.*")
_NUMERIC_DAY = re.compile(r"\d\d?([-/.])\d\d?\1(\d{4}|\d\d)\b")
_HOUR_24 = re.compile(r"(?<=[T ])24(?=:?00(?::?00(?:\.0+)?)?(?![\d:.]))")
_QUARTER = re.compile(r"(\d{4})[- ]?[Qq]([1-4])")
_NUMBERED_MONTHS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%Y年%m月%d日"),
    *("%Y年%m月", "%Y-%m", "%Y/%m", "%m/%Y", "%YM%m"),
)
_NAMED_MONTHS = (
    *("%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%d %b %y", "%b %d, %Y", "%b %d %Y", "%Y-%b-%d"),
    *("%b %Y", "%b-%Y", "%b-%y", "%a, %d %b %Y", "%A, %d %b %Y", "%A, %b %d, %Y"),
)
_DAYS = (*_NUMBERED_MONTHS, *_NAMED_MONTHS, *(day.replace("%b", "%B") for day in _NAMED_MONTHS))
_CLOCKS = ("%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p", "%I:%M:%S.%f %p", "%I:%M%p")
_ENDINGS = ("", *map("".join, product((" ", "T", ", "), _CLOCKS, ("", "%z", " %z"))))


def parse_dates(column: Column, date_format: str | None) -> tuple[np.ndarray, list[str]]:
    """(rows,) datetime64, in UTC where a cell has an offset, and notes. The column has no gaps."""
    if date_format is not None and date_format not in ORDERS:
        return _complete(column, _with_pattern(column.cells, date_format), f"{date_format!r}"), []
    cells = _tidied(column.cells)
    # A workbook may mix true dates with typed ones, so any cell can be the one that needs an order.
    dates = _in_any_form(cells, None)
    if not np.isnat(dates).any() or not _NUMERIC_DAY.match(cells[np.isnat(dates).argmax()]):
        return _complete(column, dates, "a known form"), []
    left = np.flatnonzero(np.isnat(dates))
    # One row of each day is enough to tell the order.
    days = cells[left].astype("U10")
    sample = left[np.concatenate([[True], days[1:] != days[:-1]])]
    order = date_format or _only_order(column.at(sample), {o: _in_any_form(cells[sample], o) for o in ORDERS})
    dates[left] = _in_any_form(cells[left], order)
    return _complete(column, dates, f"{order} form"), [f"Dates read as {order}."]


def _tidied(cells: np.ndarray) -> np.ndarray:
    """Rewrite what strptime has no pattern for, if the first cell shows it."""
    first = cells[0]
    if _QUARTER.fullmatch(first):
        months = [_QUARTER.sub(lambda q: f"{q[1]}-{3 * int(q[2]) - 2:02}", cell) for cell in cells.tolist()]
        return np.array(months, dtype=cells.dtype)
    if re.search(r"\d[+-]\d\d:?\d\d (?:UTC|GMT)$", first):
        return cells
    if re.search(r"\d\s\s+\d\d?:", first):
        cells = np.array([" ".join(cell.split()) for cell in cells.tolist()], dtype=cells.dtype)
    for old, new in ((" UTC", "Z"), (" GMT", "Z"), ("\u202f", " "), ("\u00a0", " ")):
        if first.endswith(old) or (new == " " and old in first):
            cells = np.strings.replace(cells, old, new)
    return np.strings.replace(cells, ",", ".") if re.fullmatch(r"[^,]*:\d\d,\d+[^,]*", first) else cells


def _with_pattern(cells: np.ndarray, pattern: str) -> np.ndarray:
    """24:00 is the next midnight."""
    dates = _strictly(cells, pattern)
    late = np.flatnonzero(np.isnat(dates))
    if pattern == "ISO8601":
        cells = np.array([_HOUR_24.sub("00", cell) for cell in cells[late].tolist()], dtype=cells.dtype)
        dates[late] = _strictly(cells, pattern) + np.timedelta64(1, "D")
    elif "%H" in pattern and "%d" in pattern.replace("%j", "%d"):
        pattern = re.sub("%[MS]", "00", pattern.replace("%H", "24"))
        midnights = _strictly(cells[late], pattern) + np.timedelta64(1, "D")
        dates[late] = np.where(midnights == midnights.astype("datetime64[s]"), midnights, dates[late])
    return dates


def _strictly(cells: np.ndarray, pattern: str) -> np.ndarray:
    try:
        parsed = pd.to_datetime(cells.astype(object), format=pattern, errors="coerce", utc=True, cache=False)
    except (ValueError, re.error) as error:
        raise InputError(f"data.date_format: {pattern!r} is not a strptime pattern ({error}).") from error
    dates = parsed.tz_localize(None).to_numpy().astype(DATE)
    # pandas reads "now" and "today" as the present moment, whatever the pattern.
    dates[(cells == "now") | (cells == "today")] = np.datetime64("NaT")
    return dates


def _in_any_form(cells: np.ndarray, order: str | None) -> np.ndarray:
    """Forms may differ within a column, as when midnight has no time. NaT from the first failure."""
    dates = np.full(len(cells), np.datetime64("NaT"), dtype=DATE)
    for _ in range(_MOST_FORMS):
        left = np.isnat(dates)
        pattern = _pattern_of(cells[left.argmax()], order) if left.any() else None
        if pattern is None:
            break
        dates[left] = _with_pattern(cells if left.all() else cells[left], pattern)
        if np.isnat(dates[left.argmax()]):
            break
    return dates


def _pattern_of(cell: str, order: str | None) -> str | None:
    if _ISO.fullmatch(cell):
        return "ISO8601"
    days: tuple[str, ...] = _DAYS
    cell = _HOUR_24.sub("00", cell)
    if numeric := _NUMERIC_DAY.match(cell):
        if order is None:
            return None
        day = ORDERS[order].replace("/", numeric[1])
        days = (day if len(numeric[2]) == 4 else day.replace("%Y", "%y"),)
    for ending, day in product(_ENDINGS if ":" in cell else ("",), days):
        try:
            datetime.strptime(re.sub(r"(\.\d{6})\d+", r"\1", cell), day + ending)
        except ValueError:
            continue
        return day + ending
    return None


def _only_order(column: Column, readings: dict[str, np.ndarray]) -> str:
    whole = {order: dates for order, dates in readings.items() if not np.isnat(dates).any()}
    if not whole:
        return min(readings, key=lambda order: int(np.isnat(readings[order]).sum()))
    # 13/01/24 could be in 2013, but not in a column where that scatters the days of a month over decades.
    if "year-first" in whole and np.ptp(whole["year-first"]) > min(np.ptp(dates) for dates in whole.values()):
        del whole["year-first"]
    (order, dates), *others = whole.items()
    for other, other_dates in others:
        if (differs := dates != other_dates).any():
            index = differs.argmax()
            one, two = np.datetime_as_string([dates[index], other_dates[index]], "D")
            raise column.error(
                index,
                f"could be {one} or {two}, and no other row settles it. "
                f"Set data.date_format={order} or data.date_format={other}.",
            )
    return order


def _complete(column: Column, dates: np.ndarray, form: str) -> np.ndarray:
    if np.isnat(dates).any():
        raise column.error(
            np.isnat(dates).argmax(),
            f"is not a date in {form}. Correct it, or give a strptime pattern, as in "
            "data.date_format=\"'%d.%m.%Y %H:%M'\".",
        )
    # Two-digit years wrap at 1969, so a record that crosses it would come out with its halves swapped.
    turn = dates.astype("datetime64[Y]").astype(int) + 1970
    if turn.min() == 1969 and turn.max() == 2068 and "2068" not in column.cells[turn.argmax()]:
        raise column.error(turn.argmax(), "has a two-digit year whose century is unclear. Save four digits.")
    return dates
