"""From the `data.*` keys to a record."""

from dataclasses import replace

import numpy as np

from torchest.errors import InputError
from torchest.io.assembly.arrange import arrange_inputs, arrange_measurements, measured_names
from torchest.io.assembly.batch import as_batch
from torchest.io.assembly.join import join_on_time
from torchest.io.assembly.observations import Observations, read_observations
from torchest.io.assembly.span import extent, within_span
from torchest.io.assembly.timeline import place_rows, without_stray_rows
from torchest.io.config import DataConfig, Progress, check_config, joined_configs, of_joined_file
from torchest.io.files import find_files, load_file, short_names
from torchest.io.formats.choice import read_table
from torchest.io.geodetic import AXES, LocalFrame, to_local
from torchest.io.limits import ByteBudget, check_values
from torchest.io.record import Record
from torchest.io.tables.gaps import suspect_codes
from torchest.io.wording import Caution, counted, listed, quoted

_SHARE_FOR_SPLITTING = 0.7  # of a file's part of the progress; the rest is for reading its cells
_MOST_NOTES = 20


def read_record(
    config: DataConfig, *, irregular: bool | None, prefer_grid: bool = False, progress: Progress | None = None
) -> Record:
    """Read the files that `config` names.

    `irregular` says that the model is continuous-time, so that uneven times are allowed; None allows them
    only if they fit no grid. With `prefer_grid`, times that jitter slightly about a grid are put on it all
    the same. `progress` is told (done, total) in bytes of the files. An InputError names the place in the
    file and the key to change.
    """
    check_config(config)
    progress, budget = progress or (lambda done, total: None), ByteBudget(config.max_megabytes)
    parts = [_read_files(config, budget, progress)]
    for joined in joined_configs(config):
        try:
            check_config(joined)
            part = _read_files(joined, budget, progress)
        except InputError as error:
            raise InputError(of_joined_file(str(error))) from error
        parts.append(replace(part, notes=[type(note)(of_joined_file(note)) for note in part.notes]))
    rows = join_on_time(parts, config)
    rows, frame = _in_metres(rows if irregular and not prefer_grid else without_stray_rows(rows))
    timeline = place_rows(rows, config, irregular, prefer_grid)
    y, sigma, y_notes = arrange_measurements(rows, timeline, config)
    u, u_notes = arrange_inputs(rows, timeline, config)
    notes = [note for note in rows.notes if not isinstance(note, Caution)]
    placing = [note for note in timeline.notes if not isinstance(note, Caution)]
    warnings = [str(note) for note in (*rows.notes, *timeline.notes) if isinstance(note, Caution)]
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
        notes=(*_summary(rows, y, timeline.lengths), *placing, *y_notes, *u_notes, *_first(notes)),
        warnings=_first(warnings),
        sigma=sigma,
        frame=frame,
    )


def _first(notes: list[str]) -> tuple[str, ...]:
    more = [f"And {counted(len(notes) - _MOST_NOTES, 'more such note')}."] if len(notes) > _MOST_NOTES else []
    return (*notes[:_MOST_NOTES], *more)


def _read_files(config: DataConfig, budget: ByteBudget, progress: Progress) -> Observations:
    paths = find_files(config.path)
    names = short_names(paths)
    sizes = [path.stat().st_size for path in paths]
    total, done, values = sum(sizes), 0, 0
    budget.check(total, f"{listed(names, 3)} ({total / 1e6:,.1f} MB)")
    parts = []
    for path, name, size in zip(paths, names, sizes, strict=True):

        def report(share: float, done: int = done, size: int = size) -> None:
            progress(done + int(_SHARE_FOR_SPLITTING * share * size), total)

        report(0)
        part = read_observations(
            read_table(replace(load_file(path, name, budget), report=report), config), name
        )
        if part.y_names and len(paths) == 1 and np.isnan(part.y[:1]).all() and np.isnan(part.y).all():
            empty = listed([quoted(column) for column in part.y_names])
            raise InputError(f"{name} has no measurement in {empty}: every cell is a gap. Check data.y.")
        parts.append(part)
        done, values = done + size, values + part.y.size + part.u.size
        check_values(values, f"The files up to {name}", config)
    progress(total, total)
    rows = within_span(as_batch(parts, names, config), config)
    columns = zip(rows.y_names + rows.u_names, (*rows.y.T, *rows.u.T), strict=True)
    found = [
        note for name, values in columns if name not in rows.trusted for note in suspect_codes(name, values)
    ]
    return replace(rows, notes=[*rows.notes, *found])


def _in_metres(rows: Observations) -> tuple[Observations, LocalFrame | None]:
    count = rows.geodetic
    if not count:
        return rows, None
    if rows.channel_names:
        raise InputError(
            "A position cannot be used with data.channel. Make each receiver a series with data.id."
        )
    order = np.arange(len(rows.row)) if rows.time is None else np.argsort(rows.time, kind="stable")
    metres, origin, notes = to_local(rows.y[:, :count], rows.y_names[:count], rows.series, order, rows.where)
    y, sigma = np.hstack([metres, rows.y[:, count:]]), rows.sigma
    if sigma is not None:  # Latitude is north, and east comes first.
        sigma = np.where(np.isnan(y), np.nan, sigma[:, [1, 0, *range(2, y.shape[1])]])
    names = [*AXES[:count], *(f"{name} (data)" if name in AXES else name for name in rows.y_names[count:])]
    local = replace(rows, y=y, sigma=sigma, y_names=names, notes=[*rows.notes, *notes])
    return local, LocalFrame(origin, AXES[:count])


def _summary(rows: Observations, y: np.ndarray, lengths: np.ndarray) -> list[str]:
    files = rows.file_names
    source = files[0] if len(files) == 1 else f"{len(files):,} files ({listed(files, 3)})"
    shortest, longest = int(lengths.min()), int(lengths.max())
    steps = counted(longest, "step") if shortest == longest else f"{shortest:,} to {longest:,} steps"
    measured = ~np.isnan(y)
    gaps = np.zeros(y.shape[-1]) if measured.all() else lengths.sum() - measured.sum(axis=(0, 1))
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
        lines.append(f"Time: {quoted(rows.time_name)}, {extent(rows)}.")
    if empty := [quoted(rows.series_names[index]) for index in np.flatnonzero(~measured.any(axis=(1, 2)))]:
        lines.append(f"No measurement at all in {listed(empty, 5)}.")
    return lines
