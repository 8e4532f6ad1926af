"""A time whose parts are numbers in columns of their own: year, month, day and so on, or week and seconds."""

import re

import numpy as np

from torchest.errors import InputError
from torchest.io.config import SECONDS_IN, DataConfig
from torchest.io.tables.columns import plain_name
from torchest.io.tables.table import Column
from torchest.io.time.clock import unpacked
from torchest.io.time.dates import DATE
from torchest.io.time.gps import gps_dates
from torchest.io.wording import listed, quoted

_CALENDAR = ("year", "month", "day", "hour", "minute", "second", "millisecond")
_NAMES = {
    "year": "year|yr|yy|yyyy|y|jahr",
    "month": "month|mon|mo|monat",
    "day": "day|dd|dy|d|tag",
    "day of the year": "doy|day ?of ?(?:the )?year|yday|jday|julian ?day",
    "hour": "hours?|hr|hh|h|stunde",
    "minute": "minutes?|min|mn|mi",
    "second": "seconds?|secs?|ss|s|sekunde",
    "millisecond": "milliseconds?|msec|ms",
    "second of the day": "sod|sec(?:ond)?s? ?of ?(?:the )?day",
    "nanosecond": "nanosec(?:ond)?s?|nsecs?|ns",
    "week": "(?:gps|gpst|gnss) ?(?:week|wk)(?: ?n\\w*)?|wn|wnc|week",
}
_RANGES = {
    **{"year": (0, 9999), "month": (1, 12), "day": (1, 31), "day of the year": (1, 366)},
    **{"hour": (0, 24), "minute": (0, 59), "second": (0, 60), "millisecond": (0, 999)},
    "second of the day": (0, 86_400),
}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1, "millisecond": 1e-3, "second of the day": 1}


def is_gps(columns: list[Column], values: list[np.ndarray], config: DataConfig) -> bool:
    # A week of the year never passes 53.
    is_named = len(columns) == 2 and _role(columns[0].name) == "week" and values[0].min() > 53
    return config.date_format == "gps" or is_named


def from_parts(columns: list[Column], values: list[np.ndarray], config: DataConfig) -> np.ndarray:
    """Dates or, without a year, seconds since midnight."""
    if is_gps(columns, values, config):
        if len(columns) != 2:
            raise InputError("data.date_format=gps needs two columns: data.time=[week,seconds].")
        return gps_dates(columns, values[0], values[1] * float(SECONDS_IN[config.time_unit or "s"]))
    roles = _roles(columns, values)
    parts = dict(zip(roles, values, strict=True))
    seconds = _checked_seconds(roles, columns, values)
    if "year" not in parts:
        return seconds
    years = parts["year"].astype(np.int64)
    years = np.where(years < 100, years + np.where(years < 69, 2000, 1900), years)
    if parts["year"].max() < 100 and np.ptp(years) == 99:
        raise columns[roles.index("year")].error(years.argmax(), "is a year whose century is unclear.")
    period = (years - 1970).astype("datetime64[Y]")
    if "month" in parts:
        period = period.astype("datetime64[M]") + (parts["month"].astype(np.int64) - 1)
    days = period.astype("datetime64[D]")
    for role in {"day", "day of the year"} & set(roles):
        days = days + (parts[role].astype(np.int64) - 1)
        if (bad := days.astype(period.dtype) != period).any():
            raise columns[roles.index(role)].error(bad.argmax(), f"is no day of {period[bad.argmax()]}.")
    return days.astype(DATE) + np.rint(seconds * 1e6).astype("timedelta64[us]")


def seconds_of_day(columns: list[Column], has_clock: bool) -> np.ndarray | None:
    """Of the numbers beside a date, if their meaning is sure. `has_clock` says that the date has a time."""
    roles = [str(_role(column.name)).removeprefix("month or ") for column in columns]
    try:
        values = [column.cells.astype(np.float64) for column in columns]
    except ValueError:
        return None
    orders = [("millisecond",)] if has_clock else [_CALENDAR[3:], ("second of the day",)]
    if any(tuple(roles) == order[: len(roles)] for order in orders):
        return _checked_seconds(roles, columns, values)
    # Neither HHMM nor seconds since midnight have six digits.
    if len(columns) == 1 and not has_clock:
        widest, padded = values[0].max(), str(columns[0].cells[0]).partition(".")[0]
        if 100_000 <= widest <= 240_000 or (len(padded) == 6 and padded[0] == "0" and widest < 100_000):
            return unpacked(columns[0], values[0])
    return None


def stamp_in_nanoseconds(columns: list[Column], values: list[np.ndarray]) -> np.ndarray | None:
    """Of whole seconds and their nanoseconds, as ROS writes them."""
    if len(values) != 2 or [_role(column.name) for column in columns] != ["second", "nanosecond"]:
        return None
    for column, part, limit in zip(columns, values, (4e9, 1e9), strict=True):
        if (bad := (part < 0) | (part >= limit) | (part % 1 != 0)).any():
            raise column.error(
                bad.argmax(), f"is not a whole number from 0 to {limit:,.0f}. Check data.time."
            )
    return values[0].astype(np.int64) * 10**9 + values[1].astype(np.int64)


def _checked_seconds(roles: list[str], columns: list[Column], values: list[np.ndarray]) -> np.ndarray:
    seconds = np.zeros(len(values[0]))
    for role, column, part in zip(roles, columns, values, strict=True):
        low, high = _RANGES[role]
        may_have_fraction = role in _SECONDS and _SECONDS[role] == min(_SECONDS.get(r, 3600) for r in roles)
        if (bad := ~((part >= low) & (part < high + 1) & ((part % 1 == 0) | may_have_fraction))).any():
            raise column.error(bad.argmax(), f"is no {role}. Check the order of data.time.")
        seconds += _SECONDS.get(role, 0) * part
    return seconds


def _role(name: str) -> str | None:
    word = plain_name(re.sub(r"[(\[].*|^[#%]", "", re.split(r"[./]", name)[-1]))
    if word in ("mm", "m"):
        return "month or minute"
    return next((role for role, pattern in _NAMES.items() if re.fullmatch(pattern, word)), None)


def _roles(columns: list[Column], values: list[np.ndarray]) -> list[str]:
    """By the columns' names or, after a year of four digits, by their order."""
    named: list[str | None] = []
    for column in columns:
        role = _role(column.name)
        if role == "month or minute":
            role = "minute" if {"month", "hour"} & set(named) else "month"
        named.append(role)
    by_year_day = ("year", "day of the year", *_CALENDAR[3:])
    by_day_second = [(*days, "second of the day") for days in (_CALENDAR[:3], by_year_day[:2])]
    for order in (_CALENDAR, by_year_day, _CALENDAR[3:], *by_day_second):
        if sorted(map(str, named)) == sorted(order[: len(named)]):
            return [str(role) for role in named]
    agrees = all(role in (None, usual) for role, usual in zip(named, _CALENDAR, strict=False))
    if agrees and values[0].min() >= 1000 and len(columns) > 2:
        return list(_CALENDAR[: len(columns)])
    names = listed([quoted(column.name) for column in columns])
    raise InputError(
        f"data.time: it is unclear which parts of a time {names} of {columns[0].source} are. "
        "For GPS week and seconds set data.date_format=gps. Otherwise give a pattern with a space between "
        "the columns, as in data.date_format=\"'%Y %j %H%M'\"."
    )
