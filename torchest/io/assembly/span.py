"""The rows between data.start and data.end."""

import re
from dataclasses import replace
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import pandas as pd

from torchest.errors import InputError
from torchest.io.assembly.observations import Observations
from torchest.io.config import DataConfig
from torchest.io.time.clock import DAY, seconds_of
from torchest.io.wording import counted

_DATE = re.compile(r"\d{4}(?:-\d\d){0,2}")
_DATE_AND_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d.*")


def within_span(rows: Observations, config: DataConfig) -> Observations:
    if rows.time is None or (config.start is None and config.end is None):
        return rows
    kept = np.ones(len(rows.time), dtype=bool)
    if config.start is not None:
        kept &= rows.time >= _bound(rows, "start", config.start)
    if config.end is not None:
        kept &= rows.time <= _bound(rows, "end", config.end)
    if not kept.any():
        raise InputError(f"No row is between data.start and data.end: the times run {extent(rows)}.")
    note = f"Left out {counted(int((~kept).sum()), 'row')} before data.start or after data.end."
    return replace(rows.at(kept), notes=[*rows.notes, note])


def extent(rows: Observations) -> str:
    assert rows.time is not None
    ends = np.array([rows.time.min(), rows.time.max()])
    start, end = np.datetime_as_string(ends, "auto") if ends.dtype.kind == "M" else ends
    return f"from {start} to {end}{' UTC' if rows.zone else ''}"


def _bound(rows: Observations, key: str, value: Any) -> Any:
    assert rows.time is not None
    text = str(value).strip()
    try:
        if rows.time.dtype.kind == "M":
            expected = "a date such as 2024-01-31 or '2024-01-31 12:00'"
            expected += ", that the clock shows just once" if rows.zone else ", without a UTC offset"
            return _date(rows, text, key == "end")
        if rows.of_day:
            expected = "a time of day such as '10:30:00'"
            if (seconds := seconds_of(text)) is None:
                raise ValueError
            # The record may run past midnight.
            is_next_day = (
                seconds < rows.time.min() and seconds + DAY - rows.time.max() < rows.time.min() - seconds
            )
            return seconds + DAY * (is_next_day and rows.time.max() >= DAY)
        expected = "a number, as the times are"
        number = Decimal(text)
        return int(number) if abs(number) < 2**62 and number == int(number) else float(number)
    except (ValueError, InvalidOperation, OverflowError, TypeError):
        raise InputError(f"data.{key} must be {expected}, but is {value!r}.") from None


def _date(rows: Observations, text: str, is_end: bool) -> np.datetime64:
    """As an end, a day, a month or a year is included whole."""
    tick = np.timedelta64(int(is_end and bool(_DATE.fullmatch(text))), "us")
    if not _DATE.fullmatch(text) and not _DATE_AND_TIME.fullmatch(text):
        raise ValueError
    moment = pd.Timestamp(np.datetime64(text) + 1 if tick else text)
    if moment.tzinfo is None and rows.zone:
        moment = moment.tz_localize(rows.zone, ambiguous="NaT", nonexistent="shift_forward")
    if moment is pd.NaT or (moment.tzinfo and not rows.zone):
        raise ValueError
    return moment.to_datetime64().astype("datetime64[us]") - tick
