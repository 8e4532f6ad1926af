"""Several files as the series of one batch."""

from dataclasses import replace
from datetime import UTC

import numpy as np

from torchest.errors import InputError
from torchest.io.assembly.observations import Observations, kind_of_time
from torchest.io.config import DataConfig, as_list
from torchest.io.tables.columns import plain_name
from torchest.io.wording import listed, quoted


def as_batch(parts: list[Observations], names: list[str], config: DataConfig) -> Observations:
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
        sigma=None
        if first.sigma is None
        else np.concatenate([p.sigma for p in parts if p.sigma is not None]),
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
        of_day=any(part.of_day for part in parts),
        notes=joined_notes(parts, names),
    )


def _aligned(part: Observations, first: Observations, config: DataConfig) -> Observations:
    """A later file with its measured columns in the first file's order."""
    here, there = part.file_names[0], first.file_names[0]
    if kind_of_time(part) != kind_of_time(first):
        raise InputError(
            f"The times of {here} are {kind_of_time(part)}, but those of {there} are {kind_of_time(first)}. "
            "Narrow data.path, or set data.timezone or data.date_format."
        )
    names, wanted = ([plain_name(name) for name in each.y_names] for each in (part, first))
    if len(names) == len(wanted) and (len(part.u_names), part.geodetic) == (
        len(first.u_names),
        first.geodetic,
    ):
        if as_list(config.y) or part.geodetic or names == wanted:
            return part
        if sorted(names) == sorted(wanted) and len(set(names)) == len(names) and part.sigma is None:
            return replace(part, y=part.y[:, [names.index(name) for name in wanted]])
    columns = [listed([quoted(name) for name in each.y_names + each.u_names]) for each in (part, first)]
    raise InputError(
        f"{here} has the columns {columns[0]}, but {there} has {columns[1]}. "
        "Name the ones they share with data.y, or narrow data.path."
    )


def joined_notes(parts: list[Observations], names: list[str]) -> list[str]:
    files: dict[str, list[str]] = {}
    for name, part in zip(names, parts, strict=True):
        for note in part.notes:
            files.setdefault(note, []).append(name)
    return [
        note if len(found) == len(parts) else type(note)(f"{listed(found, 3)}: {note}")
        for note, found in files.items()
    ]
