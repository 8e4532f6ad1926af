"""The `data.*` keys."""

from dataclasses import dataclass
from typing import Any


@dataclass
class DataConfig:
    """Which file to read and how. A key left at None is worked out from the file.

    A column is given by its name or by its number, counted from 1. In an .npz or .mat file it is a
    key such as `data.ydat`. Keys typed `Any` take one value or a list.
    """

    path: Any = None  # a file, a glob, or a list of them
    y: Any = None  # measured columns
    u: Any = None  # input columns
    time: Any = None  # a column of numbers or dates, or [date, time of day]
    id: Any = None  # the column that tells the series of a long table apart
    channel: Any = None  # the column that tells the sensors of a long table apart

    sheet: Any = None  # name or number of the worksheet
    encoding: str | None = None
    delimiter: str | None = None  # one character, or comma, semicolon, tab, space
    decimal: str | None = None  # point or comma
    header: int | None = None  # the row that holds the column names; 0 if none does
    missing: Any = None  # further spellings of a gap, such as -999

    date_format: str | None = None  # day-first, month-first, or a strptime pattern
    timezone: str | None = None  # of dates that carry no offset, such as Europe/Berlin
    step: Any = None  # of the time grid: a number, or for dates a duration such as 10min or 1month
    repeats: str = "error"  # rows with the same time: error, mean, first or last
    u_gaps: str | None = None  # inputs that are not given: hold, zero or error

    max_megabytes: float = 500  # of all files together, after decompression
    max_values: int = 50_000_000  # series x steps x columns, gaps included
