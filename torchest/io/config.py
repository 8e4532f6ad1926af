"""The `data.*` keys."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from fractions import Fraction
from typing import Any

from torchest.errors import InputError

Progress = Callable[[int, int], None]

SECONDS_IN = {
    "ns": Fraction(1, 10**9),
    "us": Fraction(1, 10**6),
    "ms": Fraction(1, 1000),
    "s": Fraction(1),
    "min": Fraction(60),
    "h": Fraction(3600),
    "day": Fraction(86_400),
}
NUMBER_KEYS = ("geodetic", "y", "u", "sigma")  # the keys whose columns hold readings

_CHOICES = {
    "time_unit": tuple(SECONDS_IN),
    "decimal": ("point", "comma"),
    "empty_rows": ("skip", "gaps"),
    "short_rows": ("error", "gaps"),
    "repeats": ("error", "mean", "first", "last"),
    "u_gaps": ("hold", "zero", "error"),
}
_OF_THE_RECORD = ("join", "step", "repeats", "u_gaps", "max_megabytes", "max_values")


@dataclass
class DataConfig:
    """Which file to read and how. A key left at None is worked out from the file.

    A column is given by its name or by its number, counted from 1. In an array file it is a
    key such as `data.ydat`.
    """

    path: Any = None  # a file, a glob, or a list of them
    y: Any = None  # measured columns: one or a list
    u: Any = None  # input columns: one or a list
    time: Any = None  # a column of numbers or dates, or its parts: [date, time of day], [YY, MM, DD, hh]
    id: Any = None  # the column that tells the series of a long table apart
    channel: Any = None  # the column that tells the sensors of a long table apart
    geodetic: Any = None  # [latitude, longitude] in degrees, and optionally a height in metres
    sigma: Any = None  # standard deviations: a column for each measured column
    rows: Any = None  # [first, last], as an editor numbers them; either may be None
    start: Any = None  # the first time to keep
    end: Any = None  # the last time to keep
    join: Any = None  # a further file on the same clock: a path, its own keys, or a list of these

    sheet: Any = None  # name or number of the worksheet
    encoding: str | None = None
    delimiter: str | None = None  # one character, or comma, semicolon, tab, space
    decimal: str | None = None  # point or comma
    header: int | None = None  # the row that holds the column names; 0 if none does
    missing: Any = None  # further spellings of a gap, such as -999: one, a list, or these by column
    empty_rows: str | None = None  # skip or gaps
    short_rows: str | None = None  # error or gaps
    transpose: bool | None = None  # true if the file's matrices have time along their columns

    date_format: str | None = None  # day-first, month-first, year-first, excel, unix, gps, number, a pattern
    time_unit: str | None = None  # of times that are numbers: ns, us, ms, s, min, h or day
    timezone: str | None = None  # of dates that carry no offset, such as Europe/Berlin
    step: Any = None  # of the time grid: a number, or for dates a duration such as 10min or 1month
    repeats: str | None = None  # rows with the same time: error, mean, first or last
    u_gaps: str | None = None  # inputs that are not given: hold, zero or error

    max_megabytes: float = 500  # of all files together, after decompression
    max_values: int = 50_000_000  # series x steps x columns, gaps included


_OF_A_FILE = [field.name for field in fields(DataConfig) if field.name not in _OF_THE_RECORD]


def as_list(value: Any) -> list[Any]:
    """A key that takes one value or several, as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | Mapping) else [value]


def requested_columns(config: DataConfig) -> list[tuple[str, Any]]:
    """(key, name or number) of every column that the config asks for."""
    keys = ("time", "id", "channel", *NUMBER_KEYS)
    return [(key, column) for key in keys for column in as_list(getattr(config, key))]


def requested_names(config: DataConfig) -> list[str]:
    """The columns asked for by name, which help to find the header and the code page."""
    return [name for _, name in requested_columns(config) if isinstance(name, str) and not name.isdecimal()]


def joined_configs(config: DataConfig) -> list[DataConfig]:
    """The keys of each file of data.join. Only the limits are handed down."""
    configs = []
    for entry in [config.join] if isinstance(config.join, Mapping) else as_list(config.join):
        keys = entry if isinstance(entry, Mapping) else {"path": entry}
        for key in keys:
            if key not in _OF_A_FILE:
                cure = (
                    f"Set data.{key}." if key in _OF_THE_RECORD else f"Choose from: {', '.join(_OF_A_FILE)}."
                )
                raise InputError(f"data.join.{key} is not a key of a joined file. {cure}")
        kept = DataConfig(join=config.join, max_megabytes=config.max_megabytes, max_values=config.max_values)
        configs.append(replace(kept, **keys))
    return configs


def of_joined_file(message: str) -> str:
    """A message about a joined file names its own keys."""
    return re.sub(rf"(?<![\w'/.])data\.(?=(?:{'|'.join(_OF_A_FILE)})\b)", "data.join.", message)


def check_config(config: DataConfig) -> None:
    """Refuse values that no file could make sense of, before any is opened."""

    def require(holds: bool, key: str, expected: str) -> None:
        if not holds:
            raise InputError(f"data.{key} must be {expected}, but is {getattr(config, key)!r}.")

    require(bool(as_list(config.path)), "path", "a file, a glob or a list of them")
    for key, choices in _CHOICES.items():
        require(getattr(config, key) in (None, *choices), key, " or ".join(choices))
    for key in ("max_megabytes", "max_values"):
        limit = getattr(config, key)
        require(type(limit) in (int, float) and 0 < limit < 1e15, key, "a positive number below 1e15")
    for key in ("encoding", "delimiter", "date_format", "timezone"):
        require(isinstance(getattr(config, key), str | None), key, "text")
    for key, column in requested_columns(config):
        require(isinstance(column, str | int | float), key, "column names or numbers (quote an unusual name)")
    for key in ("id", "channel"):
        require(len(as_list(getattr(config, key))) <= 1, key, "one column")
    require(len(as_list(config.time)) <= 7, "time", "one column, or the parts of a date")
    require(
        len(as_list(config.geodetic)) in (0, 2, 3), "geodetic", "[latitude, longitude] and maybe a height"
    )
    require(config.rows is None or _is_range(as_list(config.rows)), "rows", "[first, last], counted from 1")
    for key in ("start", "end"):
        require(isinstance(getattr(config, key), str | int | float | None), key, "a number or a date")
    marks = config.missing.values() if isinstance(config.missing, Mapping) else [config.missing]
    require(
        # A mapping that the command line cannot parse arrives as text.
        not any(re.match(r"\{.*:|\[.*,", str(mark)) for given in marks for mark in as_list(given)),
        "missing",
        "a mark, a list, or these by a column's plain name or number, as in {level: 99, 3: [999, ERR]}",
    )
    header = config.header
    require(header is None or (type(header) is int and header >= 0), "header", "a row number, or 0 for none")
    require(isinstance(config.transpose, bool | None), "transpose", "true or false")


def require_time(config: DataConfig) -> None:
    """Refuse the keys that mean nothing without times. Called once the format has named its own."""
    for key in ("channel", "step", "date_format", "time_unit", "timezone", "start", "end"):
        if getattr(config, key) not in (None, []):
            raise InputError(f"data.{key} needs a time column. Name it with data.time.")


def row_range(config: DataConfig) -> tuple[int, float]:
    first, last = as_list(config.rows) or (None, None)
    return first or 1, last or float("inf")


def _is_range(ends: list[Any]) -> bool:
    given = [end for end in ends if end is not None]
    return len(ends) == 2 and all(type(end) is int and end > 0 for end in given) and given == sorted(given)
