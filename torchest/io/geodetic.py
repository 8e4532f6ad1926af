"""Latitude and longitude on WGS 84 as local metres, and back.

East and north are on the plane that touches the Earth at a series' first fix, and do not depend on a later
fix's height. Up is the height gained, so that a level course stays level however far it goes.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchest.errors import InputError
from torchest.io.extras import extra
from torchest.io.tables.gaps import as_key
from torchest.io.wording import Caution, listed, quoted

AXES = ("east", "north", "up")
_DEGREES = ("latitude", "longitude", "height")
_RADIUS = 6_371_000.0
_FAR = 300_000.0  # metres, beyond which the plane shortens distances by over 0.1%
_FARTHEST = 3_000_000.0


@dataclass(frozen=True)
class LocalFrame:
    origin: np.ndarray  # (series, 3): latitude and longitude in degrees, and height
    axes: tuple[str, ...]  # the names of the first measured columns: east, north and maybe up

    def in_degrees(self, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Latitude, longitude and maybe height (series, T) of the fit, if `columns` hold one."""
        if not all(f"{axis}_fit" in columns for axis in self.axes):
            return {}
        pymap3d = extra("pymap3d", "data.geodetic")
        east, north, *up = (columns[f"{axis}_fit"].astype(np.float64) for axis in self.axes)
        # Where the data leave the position unknown, its mean is no place.
        known = np.hypot(east, north) < 1.5 * _FARTHEST
        for axis in self.axes[:2]:
            known &= np.isfinite(columns.get(f"{axis}_fit_std", 0.0))
        east, north = np.where(known, east, 0), np.where(known, north, 0)
        origin = [np.broadcast_to(part[:, None], east.shape) for part in self.origin.T]
        drop = np.sqrt(_RADIUS**2 - east**2 - north**2) - _RADIUS
        for _ in range(6):  # Newton's method, to the surface at the origin's height
            latitude, longitude, height = pymap3d.enu2geodetic(east, north, drop, *origin)
            if np.abs(height - origin[2]).max() < 1e-4:
                break
            drop -= (height - origin[2]) * _RADIUS / (_RADIUS + drop)
        found = [np.where(known, np.reshape(angle, east.shape), np.nan) for angle in (latitude, longitude)]
        return dict(zip(_DEGREES, found + [metres + origin[2] for metres in up], strict=False))


def to_local(
    degrees: np.ndarray,
    names: list[str],
    series: np.ndarray,
    order: np.ndarray,
    where: Callable[[np.integer], str],
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Metres in the shape of `degrees` (rows, 2 or 3), the origins, and notes. `order` sorts rows by time."""
    pymap3d = extra("pymap3d", "data.geodetic, which GPX and NMEA files imply,")
    _check_degrees(degrees, names, where)
    placed = ~np.isnan(degrees[:, :2]).any(axis=1)
    origin = np.zeros((int(series.max()) + 1, 3))
    for axis in range(degrees.shape[1]):
        given = order[(placed if axis < 2 else ~np.isnan(degrees[:, 2]))[order]]
        found, first = np.unique(series[given], return_index=True)
        origin[found, axis] = degrees[given[first], axis]
    metres = np.full(degrees.shape, np.nan)
    metres[:, 2:] = degrees[:, 2:] - origin[series, 2:][:, : degrees.shape[1] - 2]
    if not placed.any():
        raise InputError(f"data.geodetic: no row has both {quoted(names[0])} and {quoted(names[1])}.")
    start = origin[series[placed]].T
    east, north, up = pymap3d.geodetic2enu(*degrees[placed, :2].T, start[2], *start)
    metres[placed, 0], metres[placed, 1] = east, north
    distances = np.ravel(np.sqrt(east**2 + north**2 + up**2))
    farthest, distance = where(np.flatnonzero(placed)[distances.argmax()]), distances.max()
    if distance > _FARTHEST:
        raise InputError(
            f"{farthest} is {distance / 1000:,.0f} km from the first fix, and local metres serve up to "
            f"{_FARTHEST / 1000:,.0f} km. Take a part of the track with data.rows, data.start or data.end."
        )
    place = f" at {origin[0, 0]:.7f}, {origin[0, 1]:.7f}" if len(origin) == 1 else " of each series"
    notes = [
        f"Positions from {listed([quoted(name) for name in names])} are in metres from the first fix{place}."
    ]
    if distance > _FAR:
        notes.append(
            Caution(
                f"{farthest} is {distance / 1000:,.0f} km from the first fix, where local metres shorten "
                f"distances by {100 * (1 - np.cos(distance / _RADIUS)):.2g}%."
            )
        )
    return metres, origin, notes


def _check_degrees(degrees: np.ndarray, names: list[str], where: Callable[[np.integer], str]) -> None:
    words = [re.split(r"[./]", name)[-1].lower() for name in names]
    if re.search(r"(?<![a-z])(?:lon|lng)", words[0]) or re.search(r"(?<![a-z])lat", words[1]):
        raise InputError(
            f"data.geodetic takes the latitude first, but has {quoted(names[0])}, {quoted(names[1])}."
        )
    if odd := next(
        (name for name in names if re.search(r"[(\[_ ](?:rad|radians|ft|feet|km|mm)\b", name)), None
    ):
        raise InputError(f"data.geodetic takes degrees and metres, which {quoted(odd)} does not seem to be.")
    for axis, (low, high) in enumerate([(-90, 90), (-180, 360), (-1e5, 1e6)][: len(names)]):
        if (bad := (degrees[:, axis] < low) | (degrees[:, axis] > high)).any():
            raise InputError(
                f"{where(bad.argmax())}: {degrees[bad.argmax(), axis]:.10g} in {quoted(names[axis])} is no "
                f"{_DEGREES[axis]} in {'metres' if axis == 2 else 'decimal degrees'}. Check the order of "
                "data.geodetic or, if it marks a gap, list it in data.missing."
            )
    nowhere = (degrees[:, :2] == 0).all(axis=1)
    others = np.abs(degrees[~nowhere, :2]).max(axis=1)
    if nowhere.any() and np.fmin.reduce(others, initial=np.inf) > 0.1:
        raise InputError(
            f"{where(nowhere.argmax())} is at latitude 0 and longitude 0, which receivers write without "
            f"a fix. Set data.missing={{{as_key(names[0])}: 0}} to make such rows gaps."
        )
