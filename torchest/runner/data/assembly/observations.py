"""The rows of all files as numbers, each with its series, channel and time."""

from dataclasses import dataclass, replace
from datetime import UTC, tzinfo

import numpy as np
import pandas as pd

from torchest.errors import InputError
from torchest.runner.data.config import DataConfig, as_list
from torchest.runner.data.tables.columns import plain_name
from torchest.runner.data.tables.numbers import find_gaps, read_numbers
from torchest.runner.data.tables.table import Column, Table
from torchest.runner.data.time.times import Times, date_times, holds_numbers, number_times, time_column
from torchest.runner.data.wording import counted, listed, quoted


@dataclass(frozen=True)
class Observations:
    """Every array has one entry for each row. `series`, `channel` and `file` index the lists of names."""

    y: np.ndarray  # (rows, measured columns)
    u: np.ndarray  # (rows, input columns)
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
    notes: list[str]

    def where(self, index: int | np.integer) -> str:
        return f"{self.file_names[self.file[index]]}, row {self.row[index]}"


def read_observations(table: Table, file_name: str, config: DataConfig) -> Observations:
    notes = list(table.notes)
    table = _without_untimed_rows(table, config, notes)
    rows = table["y"][0].rows
    series, series_names = _labels(table["id"], len(rows), "id", notes)
    channel, channel_names = _labels(table["channel"], len(rows), "channel", notes)
    clock = time_column(table["time"]) if table["time"] else None
    numeric_clock = clock if clock and holds_numbers(clock, config) else None
    columns = table["y"] + table["u"]
    values, number_notes = read_numbers(columns, numeric_clock, config, table.delimiter)
    times: Times | None = None
    groups = series * max(1, len(channel_names)) + channel
    if numeric_clock:
        times = number_times(numeric_clock, values.pop(), groups, config)
    elif clock:
        times = date_times(clock, groups, config)
    stacked = np.column_stack(values)
    return Observations(
        y=stacked[:, : len(table["y"])],
        u=stacked[:, len(table["y"]) :],
        time=times.values if times else None,
        series=series,
        channel=channel,
        file=np.zeros(len(rows), dtype=np.int32),
        row=rows,
        y_names=[column.name for column in table["y"]],
        u_names=[column.name for column in table["u"]],
        series_names=series_names or [file_name],
        channel_names=channel_names,
        file_names=[table.source],
        time_name=clock.name if clock else None,
        id_name=table["id"][0].name if table["id"] else None,
        zone=times.zone if times else None,
        notes=notes + number_notes + (times.notes if times else []),
    )


def join_files(parts: list[Observations], names: list[str], config: DataConfig) -> Observations:
    """Each file's series become series of the batch. Channels are matched by label."""
    first = parts[0]
    if len(parts) == 1:
        return first
    parts = [_aligned(part, first, config) for part in parts]
    channel_names = list(dict.fromkeys(name for part in parts for name in part.channel_names))
    channels = [
        np.array([channel_names.index(name) for name in part.channel_names] or [0])[part.channel]
        for part in parts
    ]
    starts = np.cumsum([0] + [len(part.series_names) for part in parts])
    return replace(
        first,
        y=np.concatenate([part.y for part in parts]),
        u=np.concatenate([part.u for part in parts]),
        time=None
        if first.time is None
        else np.concatenate([part.time for part in parts if part.time is not None]),
        series=np.concatenate([part.series + starts[index] for index, part in enumerate(parts)]),
        channel=np.concatenate(channels),
        file=np.concatenate([part.file + index for index, part in enumerate(parts)]),
        row=np.concatenate([part.row for part in parts]),
        series_names=[
            f"{name}: {label}" if part.id_name else name
            for name, part in zip(names, parts, strict=True)
            for label in part.series_names
        ],
        channel_names=channel_names,
        file_names=[part.file_names[0] for part in parts],
        id_name=f"file: {first.id_name}" if first.id_name else "file",
        zone=first.zone if all(part.zone == first.zone for part in parts) else UTC,
        notes=_joined_notes(parts, names),
    )


def _without_untimed_rows(table: Table, config: DataConfig, notes: list[str]) -> Table:
    """A row without a time cannot be placed, which matters only if it holds a value."""
    for clock in table["time"]:
        untimed = find_gaps(clock, replace(config, missing=None))
        if not untimed.any():
            continue
        for column in table["y"] + table["u"]:
            if (lost := untimed & ~find_gaps(column, config)).any():
                raise clock.error(lost.argmax(), "is not a time, but the row has values. Give it its time.")
        if untimed.all():
            raise InputError(f"{table.source} has no row with a time in {clock.place}. Check data.time.")
        notes.append(f"Skipped {counted(int(untimed.sum()), 'row')} with neither a time nor a value.")
        kept = {key: [column.at(~untimed) for column in found] for key, found in table.columns.items()}
        return _without_untimed_rows(replace(table, columns=kept), config, notes)
    return table


def _labels(columns: list[Column], rows: int, key: str, notes: list[str]) -> tuple[np.ndarray, list[str]]:
    """Codes and names of a label column, in order of first appearance. NA is a label like any other."""
    if not columns:
        return np.zeros(rows, dtype=np.int64), []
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


def _aligned(part: Observations, first: Observations, config: DataConfig) -> Observations:
    """A later file with its measured columns in the first file's order."""
    here, there = part.file_names[0], first.file_names[0]
    if part.time is not None and first.time is not None:
        kinds = [
            "numbers" if time.dtype.kind != "M" else "dates in a zone" if zone else "dates without a zone"
            for time, zone in ((part.time, part.zone), (first.time, first.zone))
        ]
        if kinds[0] != kinds[1]:
            raise InputError(
                f"The times of {here} are {kinds[0]}, but those of {there} are {kinds[1]}. "
                "Narrow data.path, or set data.timezone or data.date_format."
            )
    names, wanted = ([plain_name(name) for name in each.y_names] for each in (part, first))
    if len(names) == len(wanted) and len(part.u_names) == len(first.u_names):
        if as_list(config.y) or names == wanted:
            return part
        if sorted(names) == sorted(wanted) and len(set(names)) == len(names):
            return replace(part, y=part.y[:, [names.index(name) for name in wanted]])
    columns = [listed([quoted(name) for name in each.y_names + each.u_names]) for each in (part, first)]
    raise InputError(
        f"{here} has the columns {columns[0]}, but {there} has {columns[1]}. "
        "Name the ones they share with data.y, or narrow data.path."
    )


def _joined_notes(parts: list[Observations], names: list[str]) -> list[str]:
    files: dict[str, list[str]] = {}
    for name, part in zip(names, parts, strict=True):
        for note in part.notes:
            files.setdefault(note, []).append(name)
    return [
        note if len(found) == len(parts) else f"{listed(found, 3)}: {note}" for note, found in files.items()
    ]
