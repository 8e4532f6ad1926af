"""From the `data.*` keys to a record."""

from collections.abc import Callable

import numpy as np

from torchest.errors import InputError
from torchest.runner.data.assembly.arrange import arrange_inputs, arrange_measurements, measured_names
from torchest.runner.data.assembly.observations import Observations, join_files, read_observations
from torchest.runner.data.assembly.timeline import place_rows
from torchest.runner.data.config import DataConfig, Progress, check_config
from torchest.runner.data.files import File, find_files, load_file, short_names
from torchest.runner.data.formats.array_table import read_array_table
from torchest.runner.data.formats.text import read_text
from torchest.runner.data.formats.workbook import read_workbook
from torchest.runner.data.limits import ByteBudget, check_values
from torchest.runner.data.record import Record
from torchest.runner.data.tables.table import Table
from torchest.runner.data.wording import counted, listed, quoted

_SHARE_FOR_SPLITTING = 0.7  # of a file's part of the progress; the rest is for reading its cells
_MOST_NOTES = 20


def read_record(config: DataConfig, *, irregular: bool, progress: Progress | None = None) -> Record:
    """Read the files that `config` names.

    `irregular` says that the model is continuous-time, so that uneven times are allowed. `progress` is told
    (done, total) in bytes of the files. An InputError names the place in the file and the key to change.
    """
    check_config(config)
    rows = _read_files(config, progress or (lambda done, total: None))
    timeline = place_rows(rows, config, irregular)
    y, y_notes = arrange_measurements(rows, timeline, config)
    u, u_notes = arrange_inputs(rows, timeline, config)
    file_notes = rows.notes[:_MOST_NOTES]
    if len(rows.notes) > _MOST_NOTES:
        file_notes.append(f"And {counted(len(rows.notes) - _MOST_NOTES, 'more such note')}.")
    return Record(
        y=y,
        u=u,
        lengths=timeline.lengths,
        y_names=measured_names(rows),
        u_names=rows.u_names,
        series_names=rows.series_names,
        intervals=timeline.intervals,
        times=timeline.times,
        time_name=rows.time_name or "step",
        id_name=rows.id_name,
        zone=rows.zone,
        notes=(*_summary(rows, y, timeline.lengths), *timeline.notes, *y_notes, *u_notes, *file_notes),
    )


def _read_files(config: DataConfig, progress: Progress) -> Observations:
    paths = find_files(config.path)
    names = short_names(paths)
    sizes = [path.stat().st_size for path in paths]
    total, done, values = sum(sizes), 0, 0
    budget = ByteBudget(config.max_megabytes)
    budget.check(total, f"{listed(names, 3)} ({total / 1e6:,.1f} MB)")
    parts = []
    for path, name, size in zip(paths, names, sizes, strict=True):

        def report(share: float, done: int = done, size: int = size) -> None:
            progress(done + int(_SHARE_FOR_SPLITTING * share * size), total)

        report(0)
        part = read_observations(_read_table(load_file(path, name, budget), config, report), name, config)
        if np.isnan(part.y).all() and len(paths) == 1:
            columns = listed([quoted(column) for column in part.y_names])
            raise InputError(f"{name} has no measurement in {columns}: every cell is a gap. Check data.y.")
        parts.append(part)
        done, values = done + size, values + part.y.size + part.u.size
        check_values(values, f"The files up to {name}", config)
    progress(total, total)
    return join_files(parts, names, config)


def _read_table(file: File, config: DataConfig, report: Callable[[float], None]) -> Table:
    if file.kind == "text":
        return read_text(file, config, report)
    if file.kind == "xlsx":
        return read_workbook(file, config, report)
    return read_array_table(file, config)


def _summary(rows: Observations, y: np.ndarray, lengths: np.ndarray) -> list[str]:
    files = rows.file_names
    source = files[0] if len(files) == 1 else f"{len(files):,} files ({listed(files, 3)})"
    shortest, longest = int(lengths.min()), int(lengths.max())
    steps = counted(longest, "step") if shortest == longest else f"{shortest:,} to {longest:,} steps"
    measured = ~np.isnan(y)
    gaps = lengths.sum() - measured.sum(axis=(0, 1))
    columns = [
        f"{quoted(name)} ({counted(int(count), 'gap')})"
        for name, count in zip(measured_names(rows), gaps, strict=True)
    ]
    lines = [
        f"Read {counted(len(rows.row), 'row')} from {source}: {len(lengths):,} series of {steps}.",
        f"Measured: {listed(columns)}.",
    ]
    if rows.u_names:
        lines.append(f"Inputs: {listed([quoted(name) for name in rows.u_names])}.")
    if rows.time is not None:
        ends = np.array([rows.time.min(), rows.time.max()])
        start, end = np.datetime_as_string(ends, "auto") if ends.dtype.kind == "M" else ends
        lines.append(f"Time: {quoted(rows.time_name)}, from {start} to {end}{' UTC' if rows.zone else ''}.")
    if empty := [quoted(rows.series_names[index]) for index in np.flatnonzero(~measured.any(axis=(1, 2)))]:
        lines.append(f"No measurement at all in {listed(empty, 5)}.")
    return lines
