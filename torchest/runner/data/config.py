"""The `data.*` keys."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from torchest.errors import InputError

Progress = Callable[[int, int], None]

_CHOICES = {
    "decimal": ("point", "comma"),
    "empty_rows": ("skip", "gaps"),
    "short_rows": ("error", "gaps"),
    "repeats": ("error", "mean", "first", "last"),
    "u_gaps": ("hold", "zero", "error"),
}


@dataclass
class DataConfig:
    """Which file to read and how. A key left at None is worked out from the file.

    A column is given by its name or by its number, counted from 1. In an .npz or .mat file it is a
    key such as `data.ydat`.
    """

    path: Any = None  # a file, a glob, or a list of them
    y: Any = None  # measured columns: one or a list
    u: Any = None  # input columns: one or a list
    time: Any = None  # a column of numbers or dates, or [date, time of day]
    id: Any = None  # the column that tells the series of a long table apart
    channel: Any = None  # the column that tells the sensors of a long table apart

    sheet: Any = None  # name or number of the worksheet
    encoding: str | None = None
    delimiter: str | None = None  # one character, or comma, semicolon, tab, space
    decimal: str | None = None  # point or comma
    header: int | None = None  # the row that holds the column names; 0 if none does
    missing: Any = None  # further spellings of a gap, such as -999: one or a list
    empty_rows: str | None = None  # skip or gaps
    short_rows: str | None = None  # error or gaps
    transpose: bool | None = None  # true if the file's matrices have time along their columns

    date_format: str | None = None  # day-first, month-first, year-first, excel, number, or a pattern
    timezone: str | None = None  # of dates that carry no offset, such as Europe/Berlin
    step: Any = None  # of the time grid: a number, or for dates a duration such as 10min or 1month
    repeats: str | None = None  # rows with the same time: error, mean, first or last
    u_gaps: str | None = None  # inputs that are not given: hold, zero or error

    max_megabytes: float = 500  # of all files together, after decompression
    max_values: int = 50_000_000  # series x steps x columns, gaps included


def as_list(value: Any) -> list[Any]:
    """A key that takes one value or several, as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def requested_columns(config: DataConfig) -> list[tuple[str, Any]]:
    """(key, name or number) of every column that the config asks for."""
    keys = ("time", "id", "channel", "y", "u")
    return [(key, column) for key in keys for column in as_list(getattr(config, key))]


def requested_names(config: DataConfig) -> list[str]:
    """The columns asked for by name, which help to find the header and the code page."""
    return [name for _, name in requested_columns(config) if isinstance(name, str) and not name.isdecimal()]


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
    require(len(as_list(config.time)) <= 2, "time", "one column, or two: [date, time of day]")
    header = config.header
    require(header is None or (type(header) is int and header >= 0), "header", "a row number, or 0 for none")
    require(isinstance(config.transpose, bool | None), "transpose", "true or false")
    for key in ("channel", "step", "date_format", "timezone"):
        if getattr(config, key) not in (None, []) and not as_list(config.time):
            raise InputError(f"data.{key} needs a time column. Name it with data.time.")
