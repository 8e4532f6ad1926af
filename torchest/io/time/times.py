"""Reading the time of each row: numbers, dates or times of day."""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, tzinfo
from fractions import Fraction

import numpy as np

from torchest.errors import InputError
from torchest.io.config import SECONDS_IN, DataConfig
from torchest.io.tables.cells import Kind, kind_of
from torchest.io.tables.table import TEXT, Column
from torchest.io.time.clock import CLOCK, DAY, PACKED, is_packed, read_clock, unpacked, unwrapped
from torchest.io.time.dates import DATE, ORDERS, parse_dates
from torchest.io.time.digits import leaps_of, refuse_digits_of_dates, with_leading_zeros
from torchest.io.time.gps import gps_to_utc
from torchest.io.time.grid import in_unit
from torchest.io.time.parts import from_parts, is_gps, seconds_of_day, stamp_in_nanoseconds
from torchest.io.time.zones import settle_zone, zone_named
from torchest.io.wording import Caution

_EXCEL_ORIGIN = np.datetime64("1899-12-30", "us")
_EXCEL_LAST_DAY = 2_958_465
_DAYS_TO_1904 = 1462
_STRPTIME_ORIGIN = np.datetime64("1900-01-01", "us")
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_TOO_FINE = "is finer than the microsecond to which dates are kept. Keep the times as numbers."
_UNIT_IN_NAME = re.compile(r"[(\[_ ](ns|us|ms|min|h)[)\]]?$")


@dataclass(frozen=True)
class Times:
    values: np.ndarray  # (rows,) float64, int64 or datetime64; in UTC if there is a zone
    zone: tzinfo | None = None
    notes: list[str] = field(default_factory=list)
    unit: Fraction | None = None  # seconds in one, for numbers whose unit is known
    of_day: bool = False  # seconds since midnight


def holds_numbers(columns: list[Column], config: DataConfig) -> bool:
    """Whether the time's columns are plain numbers, to be read with the file's other numbers."""
    form = config.date_format
    if form in ("number", "excel", "unix", "gps"):
        return True
    if (form is not None and form not in ORDERS and (form not in PACKED or len(columns) > 1)) or not all(
        map(_mostly_numbers, columns)
    ):
        return False
    return bool(len(columns) > 1 or form or config.time_unit or _compact_dates(columns[0]) is None)


def read_times(
    columns: list[Column], numbers: list[np.ndarray], groups: np.ndarray, config: DataConfig
) -> Times:
    """`numbers` are the columns' values if `holds_numbers`. `groups` (rows,) tells series and channels."""
    on_gps_clock = columns[0].name == "GPST" or (bool(numbers) and is_gps(columns, numbers, config))
    column, zone = columns[0], config.timezone
    if on_gps_clock and (len(numbers) != 1 or config.date_format == "gps"):
        config = replace(config, timezone=None)
    if (seconds := _beside_a_date(columns, config)) is not None:
        times = _date_times(column, groups, config, seconds)
    elif (stamp := stamp_in_nanoseconds(columns, numbers)) is not None and not config.time_unit:
        return _number_times(replace(column, cells=stamp), stamp, groups, replace(config, time_unit="ns"))
    elif not numbers:
        times = _date_times(_joined(columns, config), groups, config)
    elif len(numbers) == 1 and config.date_format != "gps":
        return _number_times(column, numbers[0], groups, config)
    elif (values := from_parts(columns, numbers, config)).dtype.kind == "M":
        times = Times(*settle_zone(replace(column, cells=values), values, groups, config.timezone))
    else:
        times = _of_day(*unwrapped(column, values, groups))
    if config.time_unit and not (on_gps_clock and numbers):
        raise InputError(f"data.time_unit applies to numbers, but the times of {column.source} are not.")
    if not on_gps_clock or times.values.dtype.kind != "M" or times.zone:
        return times
    if zone is None:
        return replace(times, notes=[*times.notes, "Dates are in GPS time. data.timezone=UTC converts them."])
    return Times(gps_to_utc(times.values), zone_named(zone), [*times.notes, "GPS time converted to UTC."])


def _of_day(seconds: np.ndarray, notes: list[str]) -> Times:
    return Times(seconds, None, notes, SECONDS_IN["s"], of_day=True)


def _beside_a_date(columns: list[Column], config: DataConfig) -> np.ndarray | None:
    """The seconds to add, where the first column is a whole date and the others are numbers."""
    date, *parts = columns
    if not parts or config.date_format not in (None, *ORDERS) or not all(map(_mostly_numbers, parts)):
        return None
    first = _as_text(date.at(np.arange(1))).cells[0]
    is_date = kind_of(first) is Kind.DATE or (len(first) == 8 and _compact_dates(date) is not None)
    has_clock = bool(re.search(r"\d:\d", first.removesuffix(" 00:00:00")))
    return seconds_of_day(parts, has_clock) if is_date else None


def _joined(columns: list[Column], config: DataConfig) -> Column:
    """The one time column, or several with spaces between."""
    if len(columns) == 1:
        return columns[0]
    parts = [_as_text(column).cells for column in columns]
    # As a number, five past midnight has lost its leading zeros.
    if digits := {"%H%M%S": 6, "%H%M": 4}.get((config.date_format or "").rpartition(" ")[2]):
        parts[-1] = np.strings.zfill(parts[-1], digits)
    # A workbook's date carries a midnight of its own.
    cells = np.strings.replace(parts[0], " 00:00:00", "")
    is_numbered_day = len(parts) == 4 and config.date_format is None and len(cells[0]) == 4
    for index, part in enumerate(parts[1:]):
        cells = cells + ("/" if is_numbered_day and index < 2 else " ") + part
    zone = None if columns[0].cells.dtype.kind == "M" else columns[0].zone
    return replace(columns[0], cells=cells, place=" and ".join(column.place for column in columns), zone=zone)


def _number_times(column: Column, values: np.ndarray, groups: np.ndarray, config: DataConfig) -> Times:
    form, unit = config.date_format, SECONDS_IN.get(config.time_unit or "")
    if form in ("excel", "unix", *PACKED):
        dates = _numbered_dates(column, values, groups, config)
        dated = replace(column, cells=dates, zone=UTC if form == "unix" else None)
        return Times(*settle_zone(dated, dates, groups, config.timezone))
    if config.timezone is not None:
        raise InputError(f"data.timezone applies to dates, but the times of {column.source} are numbers.")
    if form is not None or unit is not None:
        return Times(_exact(column, values), unit=unit)
    if _may_be_year_dot_month(values):
        raise column.error(
            0,
            "could be a year and a month, or a number. "
            "Set data.date_format=\"'%Y.%m'\" or data.date_format=number.",
        )
    if (leaps := leaps_of(values)).size:
        refuse_digits_of_dates(_as_text(column.at(leaps.ravel())))
    if is_packed(column, values):
        seconds, notes = unwrapped(column, unpacked(column, values), groups)
        note = "Times read as HHMMSS, in seconds since midnight (data.date_format=number if they are not)."
        return _of_day(seconds, [note, *notes])
    notes = []
    if named := _UNIT_IN_NAME.search(column.name):
        notes.append(f"Intervals are in the times' own unit. For seconds, set data.time_unit={named[1]}.")
    elif values.min() > 25_000 and values.max() < 60_000 and "mjd" not in column.name.lower():
        note = "Times read as plain numbers. If they are a spreadsheet's dates, set data.date_format=excel."
        # Seconds since midnight are as large, but as days they would not all be whole seconds.
        seconds = values[:100] * DAY
        is_likely = "date" in column.name.lower() or (
            (values[:100] != values[:100].round(4)).any() and np.abs(seconds - seconds.round()).max() < 0.05
        )
        notes.append(Caution(note) if is_likely else note)
    return Times(_exact(column, values), None, notes)


def _numbered_dates(column: Column, values: np.ndarray, groups: np.ndarray, config: DataConfig) -> np.ndarray:
    if config.date_format == "unix":
        unit = SECONDS_IN[config.time_unit or "s"]
        if (outside := np.abs(values) * float(unit) > 2e10).any():
            raise column.error(outside.argmax(), "is no Unix time in that unit. Set data.time_unit.")
        exact = _exact(column, values)
        if unit < SECONDS_IN["us"] and (exact % 1000).any() and np.ptp(values) < 1e5 * (len(values) - 1):
            raise column.error((exact % 1000).argmax(), _TOO_FINE)
        return in_unit(exact, unit / SECONDS_IN["us"]).astype(DATE)
    if config.time_unit:
        raise InputError(f"data.time_unit cannot be used with data.date_format={config.date_format}.")
    if config.date_format == "excel":
        values = values + _DAYS_TO_1904 * column.from_1904
        if (outside := (values < 61) | (values > _EXCEL_LAST_DAY)).any():
            raise column.error(outside.argmax(), "is not a spreadsheet's day number. Check data.date_format.")
        return _EXCEL_ORIGIN + np.rint(values * DAY * 1000).astype("timedelta64[ms]")
    seconds, _ = unwrapped(column, unpacked(column, values * PACKED[str(config.date_format)]), groups)
    return _STRPTIME_ORIGIN + np.rint(seconds * 1e6).astype("timedelta64[us]")


def _may_be_year_dot_month(values: np.ndarray) -> bool:
    if not 1000 < values[0] < 2201 or not 1000 < values.min() < values.max() - 0.5 < 2200:
        return False
    return bool(np.isin(np.round(values % 1 * 100, 6), np.arange(1, 13)).all())


def _exact(column: Column, values: np.ndarray) -> np.ndarray:
    """Whole numbers stay integers, so that nanoseconds since 1970 keep every digit."""
    largest = max(-values.min(), values.max())
    if largest < 2**62 and all((part == np.rint(part)).all() for part in (values[:100], values)):
        if largest > 2**53:
            with suppress(ValueError):
                return column.cells.astype(np.int64)
        return values.astype(np.int64)
    if column.cells.dtype == np.float32:
        return column.cells.astype(str).astype(np.float64)  # 0.1, and not 0.10000000149
    return values


def _date_times(
    column: Column, groups: np.ndarray, config: DataConfig, seconds: np.ndarray | None = None
) -> Times:
    """`seconds` (rows,) are added to the dates."""
    if column.cells.dtype.kind == "m":
        if np.datetime_data(column.cells.dtype)[0] in ("Y", "M"):
            return Times(column.cells.astype(np.int64))
        return Times(column.cells / np.timedelta64(1, "s"), unit=SECONDS_IN["s"])
    notes: list[str] = []
    if column.cells.dtype.kind == "M":
        dates = column.cells.astype(DATE, copy=False)
    elif config.date_format is None and (compact := _compact_dates(column)) is not None:
        dates = compact
        notes = ["Times read as dates without separators (data.date_format=number if they are not)."]
    elif config.date_format is None and CLOCK.fullmatch(column.cells[0]):
        return _of_day(*read_clock(column, groups))
    else:
        dates, notes = parse_dates(
            with_leading_zeros(_as_text(column), config.date_format), config.date_format
        )
    if seconds is not None:
        dates = dates + np.rint(seconds * 1e6).astype("timedelta64[us]")
    _refuse_finer_than_microseconds(column, dates)
    return Times(*settle_zone(column, dates, groups, config.timezone), notes)


def _refuse_finer_than_microseconds(column: Column, dates: np.ndarray) -> None:
    """Dates are cut to microseconds, which would distort intervals of that order."""
    if len(dates) < 2 or np.ptp(dates) / (len(dates) - 1) >= np.timedelta64(100, "us"):
        return
    for index, cell in enumerate(column.cells[:100]):
        if re.search(r"[.,]\d{6}0*[1-9]", str(cell)):
            raise column.error(index, _TOO_FINE)


def _as_text(column: Column) -> Column:
    if column.is_text:
        return column
    if column.cells.dtype.kind == "M":
        return replace(column, cells=np.datetime_as_string(column.cells, "auto").astype(TEXT))
    if column.cells.dtype.kind == "m":
        raise column.error(0, "is a duration, which cannot be part of a date. Save one column of dates.")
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
    if len(first) == 6 and (column.cells >= "25").mean() > 0.1:  # 180506 may be the 18th of May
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
