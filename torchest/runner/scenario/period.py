"""The period of a season in steps, from a number or from a span of time such as 1year."""

import re
from typing import Any

from torchest.errors import InputError
from torchest.io import Record
from torchest.io.config import SECONDS_IN
from torchest.io.time.grid import MONTH

_DAY = float(SECONDS_IN["day"])
_SECONDS = {name: float(seconds) for name, seconds in SECONDS_IN.items()} | {
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "d": _DAY,
    "week": 7 * _DAY,
    "month": MONTH,
    "year": 12 * MONTH,
}


def steps_in(value: Any, key: str, record: Record | None, in_seconds: bool) -> float | None:
    """None if the value is no span of time. `in_seconds` says that the record's intervals are."""
    found = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)?\s*([a-z]+)\s*", value) if isinstance(value, str) else None
    if not found or (unit := _SECONDS.get(found[2]) or _SECONDS.get(found[2].removesuffix("s"))) is None:
        return None
    if record is None or not in_seconds or not isinstance(record.intervals, float):
        raise InputError(
            f"{key}: {value} is a span of time, so data.time must name dates, or numbers with their "
            "data.time_unit. Otherwise give the period in steps."
        )
    steps = float(found[1] or 1) * unit / record.intervals
    return round(steps) if abs(steps - round(steps)) < 1e-9 * steps else steps
