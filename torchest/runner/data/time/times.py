"""Reading a time column: numbers, dates or times of day."""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import tzinfo

import numpy as np

from torchest.errors import InputError
from torchest.runner.data.config import DataConfig
from torchest.runner.data.tables.cells import Kind, kind_of
from torchest.runner.data.tables.table import TEXT, Column
from torchest.runner.data.time.dates import DATE, ORDERS, parse_dates
from torchest.runner.data.time.zones import settle_zone

_DAY = 86_400
_EXCEL_ORIGIN = np.datetime64("1899-12-30", "us")
_EXCEL_LAST_DAY = 2_958_465
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):([0-5]\d(?:[.,]\d+)?)(?:\s?([AP])M)?", re.I)
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


@dataclass(frozen=True)
class Times:
    values: np.ndarray  # (rows,) float64, int64 or datetime64; in UTC if there is a zone
    zone: tzinfo | None = None
    notes: list[str] = field(default_factory=list)


def time_column(columns: list[Column]) -> Column:
    """The one time column, or a date and a time of day joined."""
    if len(columns) == 1:
        return columns[0]
    date, clock = columns
    # A workbook's date carries a midnight of its own.
    cells = np.strings.replace(date.cells, " 00:00:00", "") + " " + clock.cells
    return replace(
        date, name=f"{date.name} {clock.name}", cells=cells, place=f"{date.place} and {clock.place}"
    )


def holds_numbers(column: Column, config: DataConfig) -> bool:
    """Whether the times are plain numbers, to be read with the file's other numbers."""
    if config.date_format is not None:
        return config.date_format in ("number", "excel") or (
            config.date_format in ORDERS and _mostly_numbers(column)
        )
    return _mostly_numbers(column) and _compact_dates(column) is None


def number_times(column: Column, values: np.ndarray, groups: np.ndarray, config: DataConfig) -> Times:
    """`values` are the column's numbers. `groups` (rows,) tells the rows of each series and channel."""
    if config.date_format == "excel":
        if (outside := (values < 61) | (values > _EXCEL_LAST_DAY)).any():
            raise column.error(outside.argmax(), "is not a spreadsheet's day number. Check data.date_format.")
        dates = _EXCEL_ORIGIN + np.rint(values * _DAY * 1000).astype("timedelta64[ms]")
        return Times(*settle_zone(column, dates, groups, config.timezone))
    if config.timezone is not None:
        raise InputError(f"data.timezone applies to dates, but the times of {column.source} are numbers.")
    if config.date_format is None and _may_be_year_dot_month(values):
        raise column.error(
            0,
            "could be a year and a month, or a number. "
            "Set data.date_format=\"'%Y.%m'\" or data.date_format=number.",
        )
    notes = []
    if config.date_format is None and values.min() > 25_000 and values.max() < 60_000:
        notes.append(
            "Times read as plain numbers. If they are a spreadsheet's dates, set data.date_format=excel."
        )
    return Times(_exact(column, values), None, notes)


def _may_be_year_dot_month(values: np.ndarray) -> bool:
    if not 1000 < values.min() < values.max() - 0.5 < 2200:
        return False
    return bool(np.isin(np.round(values % 1 * 100, 6), np.arange(1, 13)).all())


def _exact(column: Column, values: np.ndarray) -> np.ndarray:
    """Whole numbers stay integers, so that nanoseconds since 1970 keep every digit."""
    largest = np.abs(values).max()
    if largest < 2**62 and (values == np.rint(values)).all():
        if largest > 2**53:
            with suppress(ValueError):
                return column.cells.astype(np.int64)
        return values.astype(np.int64)
    if column.cells.dtype == np.float32:
        return column.cells.astype(str).astype(np.float64)  # 0.1, and not 0.10000000149
    return values


def date_times(column: Column, groups: np.ndarray, config: DataConfig) -> Times:
    """`groups` (rows,) tells the rows of each series and channel."""
    if column.cells.dtype.kind == "m":
        if np.datetime_data(column.cells.dtype)[0] in ("Y", "M"):
            return Times(column.cells.astype(np.int64))
        return Times(column.cells / np.timedelta64(1, "s"))
    notes: list[str] = []
    if column.cells.dtype.kind == "M":
        dates = column.cells.astype(DATE)
    elif config.date_format is None and (compact := _compact_dates(column)) is not None:
        dates, notes = (
            compact,
            ["Times read as dates without separators (data.date_format=number if they are not)."],
        )
    elif config.date_format is None and _CLOCK.fullmatch(column.cells[0]):
        return _times_of_day(column, groups)
    else:
        dates, notes = parse_dates(_as_text(column), config.date_format)
    _refuse_finer_than_microseconds(column, dates)
    return Times(*settle_zone(column, dates, groups, config.timezone), notes)


def _refuse_finer_than_microseconds(column: Column, dates: np.ndarray) -> None:
    """Dates are cut to microseconds, which would distort intervals of that order."""
    if len(dates) < 2 or np.ptp(dates) / (len(dates) - 1) >= np.timedelta64(100, "us"):
        return
    for index, cell in enumerate(column.cells[:100]):
        if re.search(r"[.,]\d{6}0*[1-9]", str(cell)):
            raise column.error(
                index, "is finer than the microsecond to which dates are kept. Save times as numbers."
            )


def _as_text(column: Column) -> Column:
    if column.is_text:
        return column
    is_whole = (column.cells == np.rint(column.cells)).all()
    return replace(column, cells=(column.cells.astype(np.int64) if is_whole else column.cells).astype(TEXT))


def _mostly_numbers(column: Column) -> bool:
    if not column.is_text:
        return column.cells.dtype.kind in "biuf"
    sample = column.cells[:20].tolist()
    return 2 * sum(kind_of(cell) is Kind.NUMBER for cell in sample) >= len(sample)


def _compact_dates(column: Column) -> np.ndarray | None:
    """20240131 and the like, which as numbers would jump at the end of each month."""
    first = str(column.cells[0]).removesuffix(".0")
    if not re.fullmatch(r"(?:1[89]|20)\d\d(?:0[1-9]|1[0-2])\d*", first) or len(first) not in _COMPACT:
        return None
    column = _as_text(column)
    if (np.strings.str_len(column.cells) != len(first)).any():
        return None
    try:
        return parse_dates(column, _COMPACT[len(first)])[0]
    except InputError:
        # One impossible date among good ones is a typing error, not a sign that all are numbers.
        if len(column.cells) > 40 and len(first) in (8, 14) and _mostly_dates(column):
            raise
        return None


def _mostly_dates(column: Column) -> bool:
    cells = column.cells.tolist()
    good = [cell for cell in cells if "01" <= cell[4:6] <= "12" and "01" <= cell[6:8] <= "31"]
    return len(good) > 0.95 * len(cells) and len({cell[:6] for cell in good}) > 1


def _times_of_day(column: Column, groups: np.ndarray) -> Times:
    seconds = np.empty(len(column.cells))
    for index, cell in enumerate(column.cells):
        match = _CLOCK.fullmatch(cell)
        if match is None:
            raise column.error(index, "is not a time of day, as the first row's is.")
        first, second, third, half = match.groups()
        last = float(third.replace(",", "."))
        if first is None and third.isdecimal():  # 10:05 is hours and minutes, 10:05.3 minutes and seconds
            hours, rest = int(second), 60 * last
        else:
            hours, rest = int(first or 0), 60 * int(second) + last
        seconds[index] = 3600 * (hours % 12 + 12 * (half.upper() == "P") if half else hours) + rest
    notes = ["Times of day read as seconds since midnight."]
    has_two_parts = column.cells[0].count(":") == 1
    lacks_hours = has_two_parts and bool(re.search("[.,]", column.cells[0]))
    if has_two_parts and not lacks_hours:
        notes.append("Times taken as hours:minutes. For minutes:seconds, set data.date_format=\"'%M:%S'\".")
    unit, period = ("hour", 3600) if lacks_hours else ("day", _DAY)
    order = np.argsort(groups, kind="stable")
    wraps = (np.diff(seconds[order]) < -period / 2) & (np.diff(groups[order]) == 0)
    if wraps.any():
        row = order[wraps.argmax() + 1]
        if np.ptp(groups):
            raise column.error(row, f"seems to be in the next {unit}. Add the date: data.time=[date,time].")
        seconds[1:] += period * np.cumsum(wraps)
        notes.append(f"The clock starts again at row {column.rows[row]}: taken as the next {unit}.")
    return Times(seconds, None, notes)
