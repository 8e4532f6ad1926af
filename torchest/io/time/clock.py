"""Times of day, written 10:58:40 or run together as 105840, as seconds since midnight."""

import re

import numpy as np

from torchest.io.tables.table import Column
from torchest.io.time.zones import is_newest_first

DAY = 86_400
CLOCK = re.compile(r"(?:(\d+):)?(\d+):([0-5]\d(?:[.,]\d+)?)(?:\s?([AP])M)?", re.I)
# Each pattern, and what makes its numbers HHMMSS. %3f is milliseconds, and %2f hundredths.
PACKED = {"%H%M%S": 1, "%H%M%S.%f": 1, "%H%M": 100, "%H%M%S%3f": 1e-3, "%H%M%S%2f": 1e-2}

_CLOCK_NAME = re.compile(r"utc|gmt|hhmmss", re.I)


def seconds_of(text: str) -> float | None:
    match = CLOCK.fullmatch(text)
    if match is None:
        return None
    first, second, third, half = match.groups()
    last = float(third.replace(",", "."))
    if first is None and third.isdecimal():  # 10:05 is hours and minutes, 10:05.3 minutes and seconds
        hours, rest = int(second), 60 * last
    else:
        hours, rest = int(first or 0), 60 * int(second) + last
    return 3600 * (hours % 12 + 12 * (half.upper() == "P") if half else hours) + rest


def read_clock(column: Column, groups: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """`groups` (rows,) tells the rows of each series and channel."""
    seconds = np.array([seconds_of(cell) for cell in column.cells.tolist()], dtype=np.float64)
    if np.isnan(seconds).any():
        raise column.error(np.isnan(seconds).argmax(), "is not a time of day, as the first row's is.")
    notes = ["Times of day read as seconds since midnight."]
    has_two_parts = column.cells[0].count(":") == 1
    lacks_hours = has_two_parts and bool(re.search("[.,]", column.cells[0]))
    if has_two_parts and not lacks_hours:
        notes.append("Times taken as hours:minutes. For minutes:seconds, set data.date_format=\"'%M:%S'\".")
    seconds, wraps = unwrapped(column, seconds, groups, "hour" if lacks_hours else "day")
    return seconds, notes + wraps


def unwrapped(
    column: Column, seconds: np.ndarray, groups: np.ndarray, unit: str = "day"
) -> tuple[np.ndarray, list[str]]:
    """Seconds that run on where the clock starts again, and notes."""
    period = 3600 if unit == "hour" else DAY
    order = np.argsort(groups, kind="stable")
    if is_newest_first(seconds, groups):
        order = order[::-1]
    wraps = (np.diff(seconds[order]) < -period / 2) & (np.diff(groups[order]) == 0)
    if not wraps.any():
        return seconds, []
    row = order[wraps.argmax() + 1]
    if np.ptp(groups):
        raise column.error(row, f"seems to be in the next {unit}. Add the date: data.time=[date,time].")
    seconds = seconds.copy()
    seconds[order[1:]] += period * np.cumsum(wraps)
    return seconds, [f"The clock starts again at row {column.rows[row]}: taken as the next {unit}."]


def unpacked(column: Column, values: np.ndarray) -> np.ndarray:
    """Seconds since midnight of numbers in the form HHMMSS."""
    if (bad := ~_is_clock(values)).any():
        raise column.error(bad.argmax(), "is not a time of day without separators. Check data.date_format.")
    minutes = values // 100
    return np.round(values - 40 * minutes - 2400 * (minutes // 100), 6)


def is_packed(column: Column, values: np.ndarray) -> bool:
    """Whether numbers are HHMMSS, by their leaps where a minute or an hour ends. Raises if unclear."""
    if _is_clock(values[:: 1 + len(values) // 997]).mean() < 0.95 or np.ptp(values) < 40:
        return False
    if (valid := _is_clock(values)).mean() < 0.98:
        return False
    values = values[valid]  # One mistyped time among many is reported, not taken as a sign of numbers.
    as_numbers = np.abs(np.diff(values))
    as_clock = np.abs((np.diff(unpacked(column, values)) + DAY / 2) % DAY - DAY / 2)
    moves, leaps = as_numbers > 0, np.zeros(len(as_numbers), dtype=bool)
    if not (differs := np.abs(as_numbers - as_clock) > 1).any():
        return False
    for size in (100, 10_000):
        crosses = np.diff(values // size) != 0
        # Steps of 50 avoid 60 to 99 of themselves.
        if (within := moves & ~crosses).any() and (as_numbers % (size / 2)).any():
            usual = [1.5 * np.quantile(intervals[within], 0.75) for intervals in (as_clock, as_numbers)]
            leaps |= crosses & (as_clock <= usual[0]) & (as_numbers > usual[1])
    is_even_as_clock = np.ptp(as_clock[moves]) < 1e-3 < np.ptp(as_numbers[moves])
    # Numbers that wander through many hundreds do not avoid 60 to 99 by chance.
    is_unlikely = differs.sum() >= 20 and len(np.unique(values % 100 // 1)) >= 20
    is_named = bool(_CLOCK_NAME.search(column.name))
    if not (leaps.any() or is_even_as_clock or is_unlikely or is_named):
        return False
    if values[0] < 100 and len(values) < 20 and not is_named:  # round numbers, as in 0, 25, 50, 100
        return False
    is_sure = (is_named and leaps.any()) or is_even_as_clock or leaps.sum() >= max(2, 0.5 * differs.sum())
    if is_sure and ((is_named and values.max() >= 2400) or values.max() >= 10_000) and len(values) > 3:
        return True
    raise column.error(
        np.flatnonzero(valid)[(leaps if leaps.any() else differs).argmax() + 1],
        "could be a time of day without separators, or a number after a pause. "
        "Set data.date_format=%H%M%S (or %H%M), or data.date_format=number.",
    )


def _is_clock(values: np.ndarray) -> np.ndarray:
    return (values >= 0) & (values <= 240_000) & (values % 100 < 60) & (values % 10_000 < 6000)
