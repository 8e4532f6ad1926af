"""Several files as the series of one batch."""

from dataclasses import replace
from datetime import UTC
from typing import Any

import numpy as np

from torchest.errors import InputError
from torchest.io.assembly.observations import Observations, require_same_clock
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
    stacked: dict[str, Any] = {
        key: np.concatenate([getattr(part, key) for part in parts])
        for key in ("y", "u", "sigma", "time", "row")
        if getattr(first, key) is not None
    }
    return replace(
        first,
        **stacked,
        series=np.concatenate([part.series + starts[index] for index, part in enumerate(parts)]),
        channel=np.concatenate(channels),
        file=np.concatenate([part.file + index for index, part in enumerate(parts)]),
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
    require_same_clock(part, first, "Narrow data.path, or set data.timezone or data.date_format.")
    names, wanted = ([plain_name(name) for name in each.y_names] for each in (part, first))
    shapes = {(len(each.y_names), len(each.u_names), each.geodetic) for each in (part, first)}
    if len(shapes) == 1:
        if as_list(config.y) or part.geodetic or names == wanted:
            return part
        if sorted(names) == sorted(wanted) and len(set(names)) == len(names) and part.sigma is None:
            return replace(part, y=part.y[:, [names.index(name) for name in wanted]])
    columns = [listed([quoted(name) for name in each.y_names + each.u_names]) for each in (part, first)]
    raise InputError(
        f"{part.file_names[0]} has the columns {columns[0]}, but {first.file_names[0]} has {columns[1]}. "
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
