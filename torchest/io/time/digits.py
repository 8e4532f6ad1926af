"""Dates and times without separators that pass for numbers, but leap wherever a field starts again."""

from dataclasses import replace

import numpy as np

from torchest.errors import InputError
from torchest.io.tables.table import Column
from torchest.io.time.clock import DAY, PACKED, unpacked
from torchest.io.time.dates import parse_dates

# The digits before any point, with the leading zeros that a number loses.
DIGITS = {
    **{"%y%m%d": 6, "%d%m%y": 6, "%m%d%y": 6, "%d%m%Y": 8, "%m%d%Y": 8, "%y%j": 5, "%Y%j": 7},
    **{"%y%m%d%H": 8, "%y%m%d%H%M": 10, "%y%m%d%H%M%S": 12, "%Y%m%d%H%M%S": 14, "%Y%m%d%H%M%S%f": 17},
}
_MOST_LEAPS = 100


def leaps_of(values: np.ndarray) -> np.ndarray:
    """(3, leaps) the two rows before each of the first leaps, and the row after it."""
    intervals = np.diff(values)
    first = np.abs(intervals[:1000])
    if not first.any() or max(values[0], values[-1]) < 1000:
        return np.empty((3, 0), dtype=np.int64)
    limit = 2.2 * np.median(first[first > 0])  # One absent row is no leap, and 105830 to 105900 is.
    at = np.flatnonzero((intervals > limit) | (intervals < -limit))
    return at[at > 0][:_MOST_LEAPS] + np.array([[-1], [0], [1]])


def refuse_digits_of_dates(around: Column) -> None:
    """Raise if some pattern makes ordinary steps of the leaps. `around` has the text of `leaps_of`."""
    for pattern in (*DIGITS, "%H%M%S%3f", "%H%M%S%2f"):
        if pattern.endswith("%S") and "." in around.cells[0]:
            pattern += ".%f"
        try:
            before, across = np.abs(np.diff(_seconds(around, pattern).reshape(3, -1), axis=0))
        except (InputError, ValueError):
            continue
        if pattern in PACKED:
            across = np.minimum(across, DAY - across)
        # The other leaps may be pauses.
        is_even = (across > 0) & (across < 32 * DAY) & (np.abs(across - before) <= 0.11 * before)
        if is_even.mean() > 0.5 or is_even.sum() >= 3:
            raise around.error(
                2 * len(before) + is_even.argmax(),
                "seems to be a time without separators, which as a number would leap here. "
                f"Set data.date_format={pattern}, or data.date_format=number.",
            )


def with_leading_zeros(column: Column, pattern: str | None) -> Column:
    if pattern not in DIGITS:
        return column
    return replace(column, cells=np.strings.zfill(column.cells, DIGITS[pattern]))


def _seconds(column: Column, pattern: str) -> np.ndarray:
    if pattern in PACKED:
        if (values := column.cells.astype(np.float64)).max() <= 240_000:  # which may be plain HHMMSS
            raise ValueError
        return unpacked(column, values * PACKED[pattern])
    if not -2 < len(column.cells[0].partition(".")[0]) - DIGITS[pattern.removesuffix(".%f")] <= 0:
        raise ValueError
    dates, _ = parse_dates(with_leading_zeros(column, pattern), pattern)
    return (dates - dates[0]) / np.timedelta64(1, "s")
