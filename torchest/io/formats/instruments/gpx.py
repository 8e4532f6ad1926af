"""GPX tracks. Each track is a series, and its segments follow one another."""

import re
from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from torchest.errors import InputError
from torchest.io.config import DataConfig
from torchest.io.extras import extra
from torchest.io.files import File, reading
from torchest.io.formats.encoding import whole_text
from torchest.io.formats.instruments.common import track_table, with_defaults
from torchest.io.tables.table import TEXT, Table
from torchest.io.wording import Caution, counted, quoted

_WEIGHT = 10  # The tree of a GPX file takes this many times the memory of a table of its size.
_NUMBERS = {
    "latitude": "latitude",
    "longitude": "longitude",
    "height": "elevation",
    "hdop": "horizontal_dilution",
}


def recognises(opening: str) -> bool:
    return opening.lstrip().startswith("<") and bool(re.search(r"<(?:\w+:)?gpx[\s>]", opening))


def read(file: File, config: DataConfig) -> Table:
    gpxpy = extra("gpxpy", f"{file.name} is a GPX file, which")
    file.budget.check(
        (_WEIGHT - 1) * len(file.content), f"{file.name}, as GPX counts {_WEIGHT} times its size,"
    )
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']((?!utf)[\w-]+)""", file.content, re.I)
    text, notes = whole_text(file, with_defaults(config, encoding=declared[1].decode() if declared else None))
    if re.search(r"<!(?:DOCTYPE|ENTITY)", text, re.I):
        raise InputError(f"{file.name} has a DOCTYPE or an ENTITY, which GPX has no use for. Remove it.")
    with reading(file.name):
        document = gpxpy.parse(re.sub(r"\A\s*<\?xml[^>]*>", "", text))
    tracks = [track for track in document.tracks if track.get_points_no()]
    if not tracks:
        raise InputError(
            f"{file.name} has no track points. Routes and waypoints are plans, and are not read."
        )
    points = [point for track in tracks for segment in track.segments for point in segment.points]
    columns = {"time": np.array([_in_utc(point.time) for point in points], dtype="datetime64[us]")}
    if np.isnat(columns["time"]).all():
        # gpxpy gives no time for one that it cannot read.
        written = re.search(r"<time>([^<]+)", text[text.find("<trkpt") : text.rfind("</trkpt")])
        if written and config.time != []:
            raise InputError(f"{file.name}: {quoted(written[1])} is not a time such as 2025-03-09T10:58:40Z.")
        del columns["time"]
        notes.append(Caution("The points have no times, and are taken as equal steps."))
    for name, field in _NUMBERS.items():
        values = np.array([getattr(point, field) for point in points], dtype=np.float64)
        if name in ("latitude", "longitude") or not np.isnan(values).all():
            columns[name] = values
    if len(tracks) > 1:
        names = [" ".join((track.name or "").split()) for track in tracks]
        counts = Counter(names)
        labels = [
            name if name and counts[name] == 1 else f"{name} {i}".strip() for i, name in enumerate(names, 1)
        ]
        columns["track"] = np.repeat(
            np.array(labels, dtype=TEXT), [track.get_points_no() for track in tracks]
        )
        if config.id is None:
            notes.append(
                f"Each of the {counted(len(tracks), 'track')} is a series. data.id=[] makes them one."
            )
            config = replace(config, id="track")
    table = track_table(columns, np.arange(1, len(points) + 1), config, file.name)
    table.notes += notes
    return table


def _in_utc(time: datetime | None) -> datetime | None:
    """GPX times are in UTC unless they have an offset."""
    return time.astimezone(UTC).replace(tzinfo=None) if time and time.tzinfo else time
