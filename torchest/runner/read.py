"""A data file as the command reads it, for a notebook."""

import warnings
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from torchest._compatibility import Pickled
from torchest.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class Readings(Pickled):
    """What `read` found. Several files, or `id`, add a first axis of series, padded to the longest.

    Attributes
    ----------
    y : ndarray
        (T, m), with NaN at gaps and in the padding.
    u : ndarray or None
        (T, q), with zero in the padding.
    time : ndarray or None
        (T,) numbers, or datetime64, which is in UTC if the dates have a zone.
    dt : float, ndarray or None
        The step, or for uneven times (T,) the time to the next. In seconds for dates and with `time_unit`.
    sigma : ndarray or None
        (T, m) standard deviations of the readings, if `sigma` names them.
    y_names, u_names, series_names : list of str
    notes : list of str
        What the command prints: rows, columns, gaps, repairs and warnings.
    """

    y: np.ndarray = field(repr=False)
    u: np.ndarray | None = field(repr=False)
    time: np.ndarray | None = field(repr=False)
    dt: float | np.ndarray | None = field(repr=False)
    sigma: np.ndarray | None = field(repr=False)
    y_names: list[str]
    u_names: list[str]
    series_names: list[str] = field(repr=False)
    notes: list[str]
    _lengths: list[int] = field(repr=False)
    _time_name: str = field(repr=False)
    _zone: Any = field(repr=False)

    def to_frame(self) -> "DataFrame":
        """The measured columns and the inputs, indexed by time or step, and in a batch first by series."""
        import pandas as pd

        values = self.y if self.u is None else np.concatenate([self.y, self.u], axis=-1)
        steps = np.arange(values.shape[-2])
        kept = (steps < np.array(self._lengths)[:, None]).reshape(values.shape[:-1])
        index = pd.Index(np.broadcast_to(steps if self.time is None else self.time, kept.shape)[kept])
        index = (index.tz_localize("UTC").tz_convert(self._zone) if self._zone else index).rename(
            self._time_name
        )
        if values.ndim == 3:
            series = pd.Index(np.repeat(self.series_names, self._lengths), name="series")
            index = pd.MultiIndex.from_arrays([series, index])
        return pd.DataFrame(values[kept], index, self.y_names + self.u_names)


def read(path: Any, **keys: Any) -> Readings:
    """Read a data file as the command does, with the same warnings and errors.

    Times go on their grid, and absent rows become gaps, as for a discrete-time model. Times that fit no
    grid are kept as they are, as for a continuous-time model, and `dt` is then an array.

    Parameters
    ----------
    path : str, path or list
        A file, a glob, or a list of them.
    **keys
        The `data.*` keys without their prefix, such as `y="level"` and `time="t"`.

    Returns
    -------
    Readings

    Notes
    -----
    `1,234` and `01/02/2024` need `decimal` and `date_format`, unless another cell settles them. TRUE and
    FALSE are 1 and 0. A row of words under the header is taken for units. A guessed code page can change
    names, but no number. `missing={"level": []}` says that a column has no gap code, and
    `missing={"sdn": 0}` makes gaps of the readings whose `sigma` is 0.

    A time may also be HHMMSS, `[sec, nanosec]`, or GPS week and seconds, which `timezone` converts with leap
    seconds. Whole numbers keep every digit. `%3f` in a pattern is milliseconds.

    Each GPX track is a series, with `height` and `hdop`. NMEA also gives `speed` (m/s), `course`,
    `sigma_latitude`, `sigma_longitude` and `sigma_height`, and moments without a fix are skipped. A field of
    a Parquet struct is `pose.x`. An HDF5 key is a dataset's path, or its end if that is unique.

    `join` is a path, a dict of that file's own keys, or a list of these.
    """
    from torchest.io import DataConfig, read_record

    known = [key.name for key in fields(DataConfig)]
    if unknown := [key for key in keys if key not in known]:
        raise InputError(f"data.{unknown[0]} is not a key. Choose from: {', '.join(known[1:])}.")
    given = {key: value for key, value in keys.items() if value is not None}
    record = read_record(DataConfig(path, **given), irregular=None)
    for warning in record.warnings:
        warnings.warn(warning, stacklevel=2)
    is_batch = record.id_name is not None or len(record.lengths) > 1
    arrays: list[Any] = [record.y, record.u, record.times, record.intervals, record.sigma]
    y, u, time, dt, sigma = (x[0] if isinstance(x, np.ndarray) and not is_batch else x for x in arrays)
    names = (record.y_names, record.u_names, record.series_names)
    lengths = record.lengths.tolist()
    return Readings(y, u, time, dt, sigma, *names, record.describe(), lengths, record.time_name, record.zone)
