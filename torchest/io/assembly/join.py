"""Files on one clock, side by side. Each row keeps its own time, and has gaps in the others' columns."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from torchest.errors import InputError
from torchest.io.assembly.batch import joined_notes
from torchest.io.assembly.observations import Observations, require_same_clock
from torchest.io.assembly.span import extent
from torchest.io.config import SECONDS_IN, DataConfig
from torchest.io.limits import check_values
from torchest.io.time.grid import in_unit
from torchest.io.wording import counted, quoted


def join_on_time(parts: list[Observations], config: DataConfig) -> Observations:
    """The measured columns come in the order of the files, but a position comes first."""
    if len(parts) == 1:
        return parts[0]
    _check_parts(parts)
    first, parts = parts[0], _on_one_clock(parts)
    names = [part.file_names[0] for part in parts]
    count = sum(len(part.row) for part in parts)
    check_values(count * sum(p.y.shape[1] + p.u.shape[1] for p in parts), "The joined files", config)
    file = np.repeat(np.arange(len(parts)), [len(part.row) for part in parts])
    order = sorted(range(len(parts)), key=lambda index: not parts[index].geodetic)

    def side_by_side(key: str, order: list[int]) -> np.ndarray:
        blocks = []
        for index in order:
            if (values := getattr(parts[index], key)) is not None:
                blocks.append(np.full((count, values.shape[1]), np.nan))
                blocks[-1][file == index] = values
        return np.hstack(blocks)

    def titles(key: str, order: list[int]) -> list[str]:
        found = [(index, name) for index in order for name in getattr(parts[index], key)]
        alike = [name for _, name in found]
        return [f"{name} (file {index + 1})" if alike.count(name) > 1 else name for index, name in found]

    as_given = sorted(order)
    joined = replace(
        parts[0],
        y=side_by_side("y", order),
        u=side_by_side("u", as_given),
        sigma=side_by_side("sigma", order) if any(part.sigma is not None for part in parts) else None,
        time=np.concatenate([part.time for part in parts if part.time is not None]),
        series=np.zeros(count, dtype=np.int64),
        channel=np.zeros(count, dtype=np.int64),
        file=file,
        row=np.concatenate([part.row for part in parts]),
        y_names=titles("y_names", order),
        u_names=titles("u_names", as_given),
        file_names=names,
        time_name=first.time_name if first.unit == parts[0].unit else "time",
        geodetic=parts[order[0]].geodetic,
        notes=joined_notes(parts, names),
        u_files=np.repeat(as_given, [len(part.u_names) for part in parts]),
    )
    return _where_inputs_are_known(_within_first(joined, parts[0], config), parts)


def _within_first(joined: Observations, first: Observations, config: DataConfig) -> Observations:
    """data.start and data.end have cut the first file, in its own terms. The others are cut to match."""
    assert joined.time is not None and first.time is not None
    kept = (config.start is None) | (joined.time >= first.time.min())
    return joined.at(kept & ((config.end is None) | (joined.time <= first.time.max())))


def _check_parts(parts: list[Observations]) -> None:
    for index, part in enumerate(parts):
        key, name = "data.join." if index else "data.", part.file_names[0]
        if part.time is None:
            raise InputError(
                f"Files are joined on time, so {name} needs a time column. Name it with {key}time."
            )
        if len(part.series_names) > 1 or part.channel_names:
            raise InputError(f"A joined file is one series, so {key}path takes no glob, id or channel.")
        if part.y_names and part.sigma is None and any(other.sigma is not None for other in parts):
            raise InputError(f"{key}sigma is needed for {name}, as another of the joined files has one.")
    if not any(part.y_names for part in parts):
        raise InputError(
            "The joined files hold inputs only. Name measured columns with data.y or data.join.y."
        )
    if sum(bool(part.geodetic) for part in parts) > 1:
        raise InputError("Only one of the joined files can give a position. Name another's columns with y.")


def _on_one_clock(parts: list[Observations]) -> list[Observations]:
    """Numbers in different units are brought to the finest."""
    first = parts[0]
    cure = "Under data or data.join, set timezone for dates without one, or date_format=unix for numbers."
    for part in parts[1:]:
        require_same_clock(part, first, cure)
        if bool(part.unit) != bool(first.unit):
            key, name = ("data.", first.file_names[0]) if part.unit else ("data.join.", part.file_names[0])
            raise InputError(f"The other file's times have a unit, so set {key}time_unit for {name} as well.")
    units = {part.unit for part in parts if part.unit}
    if len(units) > 1:
        finest = min(*units, SECONDS_IN["us"])
        parts = [_in_finest(part, finest) for part in parts]
    times = [part.time for part in parts if part.time is not None]
    if max(time.min() for time in times) > min(time.max() for time in times):
        spans = "; ".join(f"{part.file_names[0]} {extent(part)}" for part in parts)
        raise InputError(f"The joined files share no time: {spans}. Check their time_unit and timezone.")
    return parts


def _in_finest(part: Observations, unit: Fraction) -> Observations:
    assert part.time is not None and part.unit is not None
    if float(np.abs(part.time).max()) * (part.unit / unit) > 2**62:
        raise InputError(f"The times of {part.file_names[0]} are too large for their unit. Check time_unit.")
    name = next(name for name, size in SECONDS_IN.items() if size == unit)
    notes = [*part.notes, f"Times are given in {name}, the unit that the joined files share."]
    return replace(part, time=in_unit(part.time, part.unit / unit), unit=unit, of_day=False, notes=notes)


def _where_inputs_are_known(joined: Observations, parts: list[Observations]) -> Observations:
    """An input is held until its file's next row, and after the last for as long as between two."""
    for index, part in enumerate(parts):
        assert joined.time is not None
        if part.u_names:
            if not len(times := np.unique(joined.time[joined.file == index])):
                raise InputError(f"{part.file_names[0]} has no inputs in the time that the others cover.")
            usual = np.sort(np.diff(times))[(len(times) - 1) // 2] if len(times) > 1 else times[0] - times[0]
            kept = (joined.time >= times[0]) & (joined.time <= times[-1] + usual)
            if not kept.all():
                note = (
                    f"Left out {counted(int((~kept).sum()), 'row')} outside the time for which "
                    f"{part.file_names[0]} gives {quoted(part.u_names[0])}."
                )
                joined = replace(joined.at(kept), notes=[*joined.notes, note])
    return joined
