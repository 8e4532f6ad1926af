"""Spans of time, such as 1year, in seconds and in steps."""

import re
from typing import Any

from torchest.errors import InputError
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


def seconds_in(value: Any) -> float | None:
    """None if the value is no span of time."""
    found = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)?\s*([a-z]+)\s*", value) if isinstance(value, str) else None
    if not found or (unit := _SECONDS.get(found[2]) or _SECONDS.get(found[2].removesuffix("s"))) is None:
        return None
    return float(found[1] or 1) * unit


def steps_in(value: Any, key: str, step: Any) -> float | None:
    """None if the value is no span of time. `step` is in seconds, and is no float unless known and even."""
    if (seconds := seconds_in(value)) is None:
        return None
    if not isinstance(step, float):
        raise InputError(
            f"{key}: {value} is a span of time, so data.time must name dates, or numbers with their "
            "data.time_unit. Otherwise give the period in steps."
        )
    steps = seconds / step
    return round(steps) if abs(steps - round(steps)) < 1e-9 * steps else steps
