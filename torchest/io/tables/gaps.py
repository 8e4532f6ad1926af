"""Marks of a gap: those that data.missing gives each column, and numbers that look like one."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchest.errors import InputError
from torchest.io.config import as_list
from torchest.io.tables.columns import find_columns, matching_columns
from torchest.io.tables.table import Column, Table
from torchest.io.wording import Caution, counted, listed, quoted

_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999)
# The ends of 16- and 32-bit integers, and the codes of well logs, thermometers and data loggers.
_OTHERS = (32767, -32767, -32768, 65535, 2**31 - 1, -(2**31), 2**32 - 1, -999.25, -127, -6999, -7999, -8888)
_CODES = (*_NINES, *(-code for code in _NINES), *_OTHERS)
_SMALL_CODES = (-9, -9.9, -9.99, -9.999)  # suspect only as a column's least value
_LIKE_A_CODE = re.compile(r"9{2,}(?:\.9+|0{3,})?|8{3,}(?:\.8+)?|7{3,}(?:\.7+)?")
_HUGE = 1e19  # fill values such as 1e20 and 9.96921e36, and a multimeter's overload
_FEWEST_READINGS = 5
_FEWEST_LEVELS = 10
_BLOCK = 16_384  # Only the blocks whose range holds a code are searched for it.


def own_marks(table: Table, columns: list[Column]) -> dict[str, list[Any]]:
    """The marks of each column for which data.missing has an entry, by its name."""
    if not isinstance(table.config.missing, Mapping):
        return {}
    numbers = {column.name: column.number for column in columns}
    names = list(numbers)
    marks: dict[str, list[Any]] = {}
    for wanted, given in table.config.missing.items():
        positions = find_columns(str(wanted), table.headings)
        found = [name for name, number in numbers.items() if number and number - 1 in positions]
        if None in numbers.values():  # arrays, whose columns have no numbers
            found = [names[position] for position in matching_columns(str(wanted), names)]
            found = found or [name for name in names if _is_within(name, str(wanted))]
        if not found and not positions:
            raise InputError(
                f"data.missing: {table.source} has no column {quoted(wanted)}. "
                f"Those in use are {listed([quoted(name) for name in names])}."
            )
        for name in found:
            marks.setdefault(name, []).extend(as_list(given))
    return marks


def suspect_codes(name: str, values: np.ndarray) -> list[Caution]:
    """A warning for the usual codes that stand apart from a column's readings."""
    starts = np.arange(0, len(values), _BLOCK)
    lows, highs = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    low, high = np.fmin.reduce(lows), np.fmax.reduce(highs)
    candidates = [*_CODES, *(code for code in _SMALL_CODES if abs(code - low) < 1e-6)]
    known = np.append(candidates, np.array(candidates, np.float32))
    ends = [end for end in {float(low), float(high)} if np.isfinite(end) and end not in known]
    candidates += [end for end in ends if abs(end) >= _HUGE or _LIKE_A_CODE.fullmatch(f"{abs(end):.12g}")]
    # Any other number may be a code if it is an end of the range, recurs, and nothing else is near it.
    candidates += [end for end in ends if end not in candidates and _is_lone(end, values, lows, highs)]

    def occurs(code: float) -> bool:
        near = starts[(lows <= code + 0.01) & (highs >= code - 0.01)]  # with room for single precision
        return any(_equal(values[start : start + _BLOCK], code).any() for start in near)

    if not (candidates := list(filter(occurs, candidates))):
        return []
    values = values[~np.isnan(values)]
    places = {code: np.flatnonzero(_equal(values, code)) for code in candidates}
    readings = np.delete(values, np.concatenate(list(places.values())))
    codes = [code for code, at in places.items() if _stands_apart(code, at, values, readings)]
    if not codes:
        return []
    shown = ",".join(f"{code:.17g}" if abs(code) >= _HUGE else f"{code}".removesuffix(".0") for code in codes)
    count = counted(sum(len(places[code]) for code in codes), "row")
    return [
        Caution(
            f"{quoted(name)} is {shown.replace(',', ' or ')} in {count}, which looks like a code for a gap "
            f"but is taken as a reading. If it is a gap, set data.missing={{{as_key(name)}: [{shown}]}}."
        )
    ]


def _is_lone(end: float, values: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> bool:
    """Judged in the first block that holds it. A switch or a counter has too few levels to tell."""
    block = values[_BLOCK * int(((lows == end) | (highs == end)).argmax()) :][:_BLOCK]
    if not 2 <= np.count_nonzero(block == end) < len(block) / 2:
        return False
    others = np.unique(block[(block != end) & ~np.isnan(block)])
    return len(others) >= _FEWEST_LEVELS and bool(np.abs(others - end).min() > 3 * np.ptp(others))


def _is_within(name: str, array: str) -> bool:
    """Whether `name` is this array or one of its columns, as log.2 is of log."""
    pattern = re.escape(array.replace("/", ".").strip(".")) + r"(?:\.\d+)?"
    return bool(re.fullmatch(pattern, name.replace("/", "."), re.I)) or name == f"column {array}"


def as_key(name: str) -> str:
    """A spelling of the name that a mapping on the command line accepts."""
    bare = re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", name).replace(" ", "_")
    return bare if re.fullmatch(r"[\w./-]{1,60}", bare, re.ASCII) else "COLUMN_NUMBER"


def _equal(values: np.ndarray, code: float) -> np.ndarray:
    if abs(code) > 2**24 or (single := float(np.float32(code))) == code:
        return values == code
    return (values == code) | (values == single)


def _stands_apart(code: float, at: np.ndarray, values: np.ndarray, readings: np.ndarray) -> bool:
    if not len(readings):
        return True
    low, high = float(readings.min()), float(readings.max())
    if abs(code) >= _HUGE:
        return bool(abs(code) > 1e3 * max(-low, high))
    beyond = max(low - code, code - high)
    if len(readings) < _FEWEST_READINGS:
        return bool(beyond > 3 * max(-low, high))
    if beyond > 0.5 * (high - low) or (code <= -99 and low >= 0):
        return True
    # Within the readings' range, a code shows by the leaps to it and back.
    neighbours = values[np.clip([at - 1, at + 1], 0, len(values) - 1)]
    leaps = np.abs(neighbours[neighbours != values[at]] - code)
    stride = 1 + len(readings) // 5000
    usual = np.quantile(np.abs(readings[1::stride] - readings[:-1:stride]), 0.99)
    return bool(np.median(leaps) > 5 * usual > 0)
