"""The rows of all files as numbers, each with its series, channel and time."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import tzinfo
from fractions import Fraction

import numpy as np
import pandas as pd

from torchest.errors import InputError
from torchest.io.config import NUMBER_KEYS, as_list, require_time, row_range
from torchest.io.tables.columns import plain_name
from torchest.io.tables.gaps import as_key, own_marks
from torchest.io.tables.numbers import find_gaps, read_numbers
from torchest.io.tables.table import Column, Table
from torchest.io.time.times import holds_numbers, read_times
from torchest.io.wording import Caution, counted, quoted

_BY_ROW = ("y", "u", "sigma", "time", "series", "channel", "file", "row")
_HEMISPHERE = re.compile(r"(?:n/s|e/?w|(?:lat|lon)\w* ?(?:dir|hem|ref)\w*|hemisphere)(?: indicator)?")


@dataclass(frozen=True)
class Observations:
    """Every array has one entry for each row. `series`, `channel` and `file` index the lists of names."""

    y: np.ndarray  # (rows, measured columns)
    u: np.ndarray  # (rows, input columns)
    sigma: np.ndarray | None  # as y, and NaN just where it is
    time: np.ndarray | None
    series: np.ndarray
    channel: np.ndarray
    file: np.ndarray
    row: np.ndarray  # as an editor shows it
    y_names: list[str]
    u_names: list[str]
    series_names: list[str]
    channel_names: list[str]  # empty without data.channel
    file_names: list[str]
    time_name: str | None
    id_name: str | None
    zone: tzinfo | None
    unit: Fraction | None  # seconds in one unit of times that are numbers, if that is known
    of_day: bool  # whether the times are seconds since midnight
    geodetic: int  # how many of the first measured columns are latitude, longitude and height
    trusted: frozenset[str]  # the columns in which data.missing says that no number marks a gap
    notes: list[str]
    u_files: np.ndarray | None = None  # (input columns,) the file that has each, if files are joined on time

    def where(self, index: int | np.integer) -> str:
        return f"{self.file_names[self.file[index]]}, row {self.row[index]}"

    def at(self, kept: np.ndarray) -> "Observations":
        """Series and channels that are left without a row are dropped."""
        fields = {name: values[kept] for name in _BY_ROW if (values := getattr(self, name)) is not None}
        for key in ("series", "channel"):
            if names := getattr(self, f"{key}_names"):
                left, fields[key] = np.unique(fields[key], return_inverse=True)
                fields[f"{key}_names"] = [names[index] for index in left]
        return replace(self, **fields)


def read_observations(table: Table, file_name: str) -> Observations:
    config, notes = table.config, list(table.notes)
    if not table["time"]:
        require_time(config)
    marks = own_marks(table, _readings(table))
    table = _without_untimed_rows(_with_marks(_in_range(table), marks), notes)
    columns, clocks = _readings(table), table["time"]
    rows = columns[0].rows
    series, series_names = _labels(table["id"], len(rows), "id", notes)
    channel, channel_names = _labels(table["channel"], len(rows), "channel", notes)
    numeric = clocks if clocks and holds_numbers(clocks, config) else []
    values, number_notes = read_numbers(columns + numeric, config, table.delimiter)
    groups = series * len(channel_names) + channel if channel_names else series
    times = read_times(clocks, values[len(columns) :], groups, config) if clocks else None
    names = (heading.name for heading in table.headings)
    if table["geodetic"] and (sides := [name for name in names if _HEMISPHERE.fullmatch(plain_name(name))]):
        notes.append(Caution(f"{quoted(sides[0])} is not used: south and west must be negative degrees."))
    measured = table["geodetic"] + table["y"]
    inputs = slice(len(measured), len(measured) + len(table["u"]))
    y = _stacked(values[: len(measured)], len(rows))
    return Observations(
        y=y,
        u=_stacked(values[inputs], len(rows)),
        sigma=_sigma(table, values[inputs.stop : len(columns)], y, marks) if table["sigma"] else None,
        time=times.values if times else None,
        series=series,
        channel=channel,
        file=np.broadcast_to(0, len(rows)),
        row=rows,
        y_names=[column.name for column in measured],
        u_names=[column.name for column in table["u"]],
        series_names=series_names or [file_name],
        channel_names=channel_names,
        file_names=[table.source],
        time_name=_time_name(clocks),
        id_name=table["id"][0].name if table["id"] else None,
        zone=times.zone if times else None,
        unit=times.unit if times else None,
        of_day=bool(times and times.of_day),
        geodetic=len(table["geodetic"]),
        trusted=frozenset(name for name, given in marks.items() if not given),
        notes=notes + number_notes + (times.notes if times else []),
    )


def require_same_clock(part: Observations, first: Observations, cure: str) -> None:
    if _kind_of_time(part) != _kind_of_time(first):
        here, there = (f"{each.file_names[0]} are {_kind_of_time(each)}" for each in (part, first))
        raise InputError(f"The times of {here}, but those of {there}. {cure}")


def _kind_of_time(rows: Observations) -> str:
    if rows.time is None:
        return "not given"
    if rows.time.dtype.kind == "M":
        return "dates in a zone" if rows.zone else "dates without a zone"
    return "numbers"


def _readings(table: Table) -> list[Column]:
    return [column for key in NUMBER_KEYS for column in table[key]]


def _stacked(columns: list[np.ndarray], rows: int) -> np.ndarray:
    return np.stack(columns).T if columns else np.empty((rows, 0))


def _time_name(clocks: list[Column]) -> str | None:
    return "time" if len(clocks) > 2 else " ".join(clock.name for clock in clocks) or None


def _in_range(table: Table) -> Table:
    if table.config.rows is None:
        return table
    (first, last), rows = row_range(table.config), _readings(table)[0].rows
    if not (kept := (rows >= first) & (rows <= last)).any():
        raise InputError(f"data.rows: the data of {table.source} are in rows {rows.min()} to {rows.max()}.")
    return table.at(kept)


def _with_marks(table: Table, marks: dict[str, list]) -> Table:
    """Times and labels get none: a counter may pass through 0 or 9999, although that marks other gaps."""
    shared = [] if isinstance(table.config.missing, Mapping) else as_list(table.config.missing)
    marked = {
        key: [replace(c, missing=(*c.missing, *marks.get(c.name, shared))) for c in table[key]]
        for key in NUMBER_KEYS
    }
    return replace(table, columns=table.columns | marked)


def _sigma(table: Table, values: list[np.ndarray], y: np.ndarray, marks: dict[str, list]) -> np.ndarray:
    """In `y`, a reading becomes a gap where data.missing says by name that its sigma is one."""
    if len(values) != y.shape[1]:
        raise InputError(
            f"data.sigma names {counted(len(values), 'column')}, but {table.source} has {y.shape[1]} "
            "measured. Give one for each, in the same order. A column may be named twice."
        )
    for column, sigma, readings in zip(table["sigma"], values, y.T, strict=True):
        if column.name in marks:
            readings[np.isnan(sigma)] = np.nan
        if (bad := ~((sigma > 1e-150) & (sigma < 1e150)) & ~np.isnan(readings)).any():
            mark = "NaN" if np.isnan(value := sigma[bad.argmax()]) else f"{value:g}"
            raise column.error(
                bad.argmax(),
                "is not a positive standard deviation, and the row has a reading. Correct it, or make such "
                f"readings gaps with data.missing={{{as_key(column.name)}: {mark}}}.",
            )
    return np.where(np.isnan(y), np.nan, np.stack(values).T)


def _without_untimed_rows(table: Table, notes: list[str]) -> Table:
    """A row without a time cannot be placed, which matters only if it holds a value."""
    for clock in table["time"]:
        untimed = find_gaps(clock)
        if not untimed.any():
            continue
        for column in table["geodetic"] + table["y"] + table["u"]:
            if (lost := untimed & ~find_gaps(column)).any():
                raise clock.error(lost.argmax(), "is not a time, but the row has values. Give it its time.")
        if untimed.all():
            raise InputError(f"{table.source} has no row with a time in {clock.place}. Check data.time.")
        notes.append(f"Skipped {counted(int(untimed.sum()), 'row')} with neither a time nor a value.")
        return _without_untimed_rows(table.at(~untimed), notes)
    return table


def _labels(columns: list[Column], rows: int, key: str, notes: list[str]) -> tuple[np.ndarray, list[str]]:
    """Codes and names of a label column, in order of first appearance. NA is a label like any other."""
    if not columns:
        return np.broadcast_to(0, rows), []
    column = columns[0]
    absent = column.cells == "" if column.is_text else np.isnan(column.cells)
    if absent.any():
        raise column.error(absent.argmax(), f"is no label, and data.{key} needs one in every row.")
    codes, labels = pd.factorize(column.cells.astype(object))
    names = [str(label) if column.is_text else str(label).removesuffix(".0") for label in labels]
    spellings: dict[str, str] = {}
    for name in names:
        if (other := spellings.setdefault(plain_name(name), name)) != name:
            notes.append(
                f"{quoted(other)} and {quoted(name)} look alike, but are kept apart as labels (data.{key})."
            )
            break
    return codes, names
