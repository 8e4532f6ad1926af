"""What was read from the user's files."""

from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from torchest.io.geodetic import LocalFrame
from torchest.io.time.zones import on_the_clock


@dataclass(frozen=True)
class Record:
    """A batch of series, padded to the longest.

    y: (series, T, m) float64, NaN at gaps and in the padding.
    u: (series, T, q) float64, zero in the padding; None without inputs.
    lengths: (series,) steps before the padding.
    intervals: None without a time column, a float on a regular grid, else (series, T) times from step k
        to k+1, zero from a series' last step on. Seconds for dates and with data.time_unit.
    times: (series, T) numbers or datetime64; None without a time column.
    time_name: of the time column, or "step".
    id_name: what tells the series apart: the id column's name, "file" or "series".
    zone: of the dates, if they have one; `times` are then in UTC.
    notes: what was read, and anything repaired.
    warnings: what may have been misread.
    sigma: (series, T, m) standard deviations, positive and finite also at gaps; None without data.sigma.
    frame: where the measured east, north and up are on the Earth; None without data.geodetic.
    """

    y: np.ndarray
    u: np.ndarray | None
    lengths: np.ndarray
    y_names: list[str]
    u_names: list[str]
    series_names: list[str]
    intervals: float | np.ndarray | None = None
    times: np.ndarray | None = None
    time_name: str = "step"
    id_name: str | None = None
    zone: tzinfo | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    sigma: np.ndarray | None = None
    frame: LocalFrame | None = None

    def plot_time(self, series: int) -> np.ndarray:
        """(lengths[series],) numbers, or datetime64 on the zone's clock. Without times, steps from 0."""
        length = int(self.lengths[series])
        return (
            np.arange(length) if self.times is None else on_the_clock(self.times[series, :length], self.zone)
        )

    def describe(self) -> list[str]:
        """Plain-text lines on what was read: rows, columns used, gaps and anything repaired."""
        return [*self.notes, *self.warnings]
