"""Time zones: dates are kept in UTC, so that a change of the clocks makes no gap and no repeat."""

import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from torchest.errors import InputError
from torchest.io.tables.table import Column


def settle_zone(
    column: Column, dates: np.ndarray, groups: np.ndarray, zone_name: str | None
) -> tuple[np.ndarray, tzinfo | None]:
    """The dates in UTC and the zone to show them in, or the dates as written and None.

    `dates` are in UTC where their cells have an offset. `groups` tells the rows of each series and channel.
    """
    zone = None if zone_name is None else zone_named(zone_name)
    zone = zone or column.zone
    if zone is None and not column.is_text:
        return dates, None
    offsets = _offsets(column) if column.zone is None else on_the_clock(dates, column.zone) - dates
    has_offset = ~np.isnat(offsets)
    if zone is None and not has_offset.any():
        return dates, None
    if zone is None and not has_offset.all():
        raise column.error(
            has_offset.argmin(), "has no UTC offset, but other rows do. Give its zone with data.timezone."
        )
    clock = np.where(has_offset, dates + offsets, dates)
    time_of_day = clock - clock.astype("datetime64[D]")
    if not np.ptp(time_of_day) and np.ptp(clock):
        return clock, None  # One reading a day or fewer: calendar days count as equal.
    if zone is None:
        return dates, timezone(timedelta(0) if np.ptp(offsets) else offsets[0].item())
    dates = dates.copy()
    dates[~has_offset] = _to_utc(column, np.flatnonzero(~has_offset), dates, groups, zone)
    return dates, zone


def is_newest_first(times: np.ndarray, groups: np.ndarray) -> bool:
    """Whether the times fall at nearly every row, and do not just start again now and then."""
    order = np.argsort(groups, kind="stable")
    later, earlier, same = times[order[1:]], times[order[:-1]], np.diff(groups[order]) == 0
    return bool((same & (later < earlier)).sum() > 2 * (same & (later > earlier)).sum() + 1)


def on_the_clock(dates: np.ndarray, zone: tzinfo | None) -> np.ndarray:
    """UTC dates as the zone's clock shows them."""
    if zone is None:
        return dates
    return pd.DatetimeIndex(dates).tz_localize("UTC").tz_convert(zone).tz_localize(None).to_numpy()


def zone_named(name: str) -> tzinfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"data.timezone: {name!r} is not a zone such as UTC or Europe/Berlin.") from None


def _offsets(column: Column) -> np.ndarray:
    """(rows,) each cell's offset from UTC, or NaT."""
    offsets = np.full(len(column.cells), np.timedelta64("NaT"), dtype="timedelta64[m]")
    if not column.is_text:
        return offsets
    cells = column.cells
    clock = np.strings.find(cells, "T" if re.match(r"\d{8}T", cells[0]) else ":")
    sign = np.maximum(np.strings.rfind(cells, "+"), np.strings.rfind(cells, "-"))
    signed = np.flatnonzero((sign > clock) & (clock >= 0) & (sign >= np.strings.str_len(cells) - 6))
    endings = [
        cells[index][start:] for index, start in zip(signed.tolist(), sign[signed].tolist(), strict=True)
    ]
    minutes = {ending: _minutes(ending) for ending in set(endings)}
    offsets[signed] = np.array([minutes[ending] for ending in endings], dtype=offsets.dtype)
    for suffix in ("Z", "UTC", "GMT"):
        offsets[np.strings.endswith(cells, suffix)] = 0
    return offsets


def _minutes(ending: str) -> int | None:
    digits = ending[1:].replace(":", "")
    if not digits.isdecimal() or len(digits) not in (2, 4) or int(digits[:2]) > 14:
        return None  # the end of a date that follows its time of day
    return (int(digits[:2]) * 60 + int(digits[2:] or 0)) * (-1 if ending[0] == "-" else 1)


def _to_utc(
    column: Column, rows: np.ndarray, dates: np.ndarray, groups: np.ndarray, zone: tzinfo
) -> np.ndarray:
    clock = pd.DatetimeIndex(dates[rows])

    def localized(summer: bool) -> np.ndarray:
        local = clock.tz_localize(zone, ambiguous=np.full(len(clock), summer), nonexistent="NaT")
        return local.tz_convert(None).to_numpy()

    early, late = localized(True), localized(False)
    early, late = np.minimum(early, late), np.maximum(early, late)
    if np.isnat(early).any():
        problem = f"does not exist in {zone}, where the clocks went forward. Check data.timezone."
        raise column.error(rows[np.isnat(early).argmax()], problem)
    # The hour that the clocks repeat: its second pass begins where the file's times step back.
    twice = np.flatnonzero(early != late)
    nights = pd.DataFrame({"group": groups[rows][twice], "day": clock[twice].normalize()})
    direction = -1 if len(twice) and is_newest_first(dates, groups) else 1
    for members in nights.groupby(["group", "day"]).indices.values():
        night = twice[members][::direction]
        steps = np.diff(early[night])
        back = np.flatnonzero(steps < np.timedelta64(0)) if steps.any() else np.arange(len(steps))
        if len(back) != 1:
            problem = f"occurs twice in {zone}, and the rows' order does not tell which. Add UTC offsets."
            raise column.error(rows[night[0]], problem)
        early[night[back[0] + 1 :]] = late[night[back[0] + 1 :]]
    return early
