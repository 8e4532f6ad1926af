"""Finding the regular grid that times lie on, if there is one."""

import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from torchest.errors import InputError

MONTH = 2_629_746.0  # seconds in a mean Gregorian month
JITTER = 0.25  # the share of a step by which an interval may miss a whole number of steps

_SECOND = np.timedelta64(1, "s")
_MONTHS = re.compile(r"(\d{0,4})\s*(month|quarter|year)s?", re.I)
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}


@dataclass(frozen=True)
class Grid:
    step: float  # seconds for dates
    index: np.ndarray  # (times,) steps from the start of each series, as whole floats
    miss: np.ndarray  # (times,) how far each time is off the grid, in steps
    exact: bool
    months: int = 0  # calendar months in a step


def elapsed(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Differences as float64, in seconds for dates."""
    difference = later - earlier
    return difference / _SECOND if difference.dtype.kind == "m" else difference.astype(np.float64)


def in_unit(times: np.ndarray, factor: Fraction) -> np.ndarray:
    """Numbers times `factor`, to the nearest whole number and without the rounding of large floats."""
    whole = np.floor(times).astype(np.int64) if times.dtype.kind == "f" else times
    decimals = int(-np.log10(np.spacing(max(1.0, float(np.abs(times).max())))))
    rest = np.round(times - whole, max(0, decimals))
    scaled = (whole * factor.numerator + factor.denominator // 2) // factor.denominator
    return scaled + np.rint(rest * float(factor)).astype(np.int64)


def find_grid(times: np.ndarray, first: np.ndarray) -> Grid | None:
    """The grid of the usual interval, or None if no time differs from its series' first.

    `times` are sorted within each series, and `first` (times,) is the position of each one's first.
    """
    intervals = elapsed(times, np.roll(times, 1))
    intervals[first == np.arange(len(times))] = 0
    if not intervals.any():
        return None
    if times.dtype.kind == "M" and intervals[intervals > 0].min() >= 27 * 86_400 and _on_calendar(times):
        months = np.diff(_month_numbers(times), prepend=0)[intervals > 0]
        return _month_grid(times, first, int(np.quantile(months, 0.25, method="lower")))
    step = _usual_step(intervals[intervals > 0])
    counts = np.rint(intervals / step)
    miss = np.abs(intervals / step - counts)
    miss[(counts == 0) & (intervals > 0)] = 1  # two different times in one step
    resolution = _resolution(times)
    exact = bool(miss.max() <= _noise(resolution, step))
    if exact:
        step = _simplest(step, max(resolution / counts.sum(), 1e-12 * step))
    index = np.cumsum(counts)
    return Grid(step, index - index[first], miss, exact)


def stated_grid(times: np.ndarray, first: np.ndarray, stated: Any, unit: Fraction | None) -> Grid:
    """Each time at the nearest point of the grid that data.step gives. `unit` is in seconds."""
    are_dates = times.dtype.kind == "M"
    calendar = _MONTHS.fullmatch(str(stated).strip())
    if calendar and are_dates and int(calendar[1] or 1):
        return _month_grid(times, first, int(calendar[1] or 1) * _MONTHS_IN[calendar[2].lower()])
    step = _stated_step(stated, Fraction(1) if are_dates else unit)
    with np.errstate(over="ignore", invalid="ignore"):
        position = elapsed(times, times[first]) / step
        index = np.floor(position + 0.5)
        miss = np.abs(position - index)
    return Grid(step, index, miss, bool(miss.max() <= 1e-6))


def advance(times: np.ndarray, steps: np.ndarray, grid: Grid) -> np.ndarray:
    """The times that lie a number of steps after the given ones."""
    if grid.months:
        months = times.astype("datetime64[M]")
        target = months + steps * grid.months
        within = times - months
        time_of_day = times - times.astype("datetime64[D]")
        last_day = (target + 1).astype(times.dtype) - np.timedelta64(1, "D") + time_of_day
        return last_day if _is_month_end(times).all() else np.minimum(target + within, last_day)
    if times.dtype.kind == "M":
        return times + np.rint(steps * grid.step * 1e6).astype("timedelta64[us]")
    if times.dtype.kind == "i" and (grid.step.is_integer() or np.abs(times).max() > 2**53):
        return times + np.rint(steps * grid.step).astype(np.int64)
    later = times + steps * grid.step
    # 0.3, and not 0.30000000000000004
    decimals = 14 - int(np.floor(np.log10(max(np.abs(later).max(), grid.step))))
    return np.round(later, decimals) if 0 < decimals < 23 and 10.0**-decimals < 1e-3 * grid.step else later


def even_step(times: np.ndarray) -> float | None:
    """The step of `find_grid` if one series has a row at every step, in order. That needs no sorting."""
    if len(times) < 2:
        return None
    # In blocks, which stay in the cache.
    blocks = (np.diff(times[start : start + 32_769]) for start in range(0, len(times) - 1, 32_768))
    ends = np.array([(block.min(), block.max()) for block in blocks])
    shortest, longest = elapsed(np.array([ends.min(), ends.max()]), 0 * ends[0])
    step = float(elapsed(times[-1:], times[:1])[0]) / (len(times) - 1)
    if shortest <= 0 or (times.dtype.kind == "M" and step >= 27 * 86_400):
        return None
    resolution = _resolution(times[[0, -1]])
    if max(longest - step, step - shortest) > _noise(resolution, step) * step:
        return None
    return _simplest(step, max(resolution / (len(times) - 1), 1e-12 * step))


def _resolution(times: np.ndarray) -> float:
    """Floats near a large time are coarse."""
    return 2 * float(np.spacing(np.abs(times).max())) if times.dtype.kind == "f" else 0.0


def _noise(resolution: float, step: float) -> float:
    """The share of a step by which exact times may be off: dates are kept to a microsecond."""
    return 1e-6 + min(resolution / step, 0.01)


def _usual_step(intervals: np.ndarray) -> float:
    """The mean of the shortest common interval, sharpened by ever longer ones."""
    step = float(np.quantile(intervals, 0.25, method="lower"))
    step = float(intervals[(intervals > 0.5 * step) & (intervals < 1.55 * step)].mean())
    for longest in (1, 10, 1000, np.inf):
        counts = np.rint(intervals / step)
        fits = (counts >= 1) & (counts <= longest) & (np.abs(intervals / step - counts) <= 1.5 * JITTER)
        if fits.any():
            step = float(intervals[fits].sum() / counts[fits].sum())
    return step


def _simplest(value: float, tolerance: float) -> float:
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(candidate for candidate in rounded if abs(candidate - value) <= tolerance)


def _month_numbers(times: np.ndarray) -> np.ndarray:
    return times.astype("datetime64[M]").astype(np.int64)


def _is_month_end(times: np.ndarray) -> np.ndarray:
    return _month_numbers(times + np.timedelta64(1, "D")) != _month_numbers(times)


def _on_calendar(times: np.ndarray) -> bool:
    """Whether the dates keep their place in the month: its end, a fixed day, or its middle."""
    days = (times.astype("datetime64[D]") - times.astype("datetime64[M]")).astype(np.int64) + 1
    is_middle = (days >= 14) & (days <= 17)
    return bool(_is_month_end(times).all() or not np.ptp(days) or (is_middle.all() and len(days) > 6))


def _month_grid(times: np.ndarray, first: np.ndarray, months: int) -> Grid:
    numbers = _month_numbers(times)
    position = (numbers - numbers[first]) / months
    index = np.floor(position + 0.5)
    # A whole month off is no jitter.
    miss = np.where(position == index, 0.0, 0.5)
    return Grid(months * MONTH, index, miss, not miss.any(), months)


def _stated_step(stated: Any, unit: Fraction | None) -> float:
    try:
        step = float(stated)
    except (TypeError, ValueError):
        try:
            text = re.sub(r"(?<=\d)\s*(?:d|w|weeks?)$", lambda unit: unit[0].strip()[0].upper(), str(stated))
            # "1M" could be a minute or a month.
            nanoseconds = 0 if text.endswith("M") else pd.Timedelta(text).value
            step = float(Fraction(nanoseconds, 10**9) / unit) if unit else np.nan
        except (ValueError, OverflowError):
            step = np.nan
    if not 0 < step < np.inf:
        expected = "a duration such as 0.5s, 10min, 1day or 1month" if unit else "a number in the times' unit"
        raise InputError(f"data.step must be positive, and {expected}, but is {stated!r}.")
    return step
