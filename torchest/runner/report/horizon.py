"""The times of a forecast, past the end of a record."""

from dataclasses import replace

import numpy as np

from torchest.io import Record


def extended(record: Record, steps: int) -> Record:
    """The record with `steps` unmeasured steps after the last of each series."""
    if steps == 0:
        return record
    times = record.times
    if times is not None:
        times = np.pad(times, ((0, 0), (0, steps)), mode="edge")
        for row, length in zip(times, record.lengths, strict=True):
            row[length : length + steps] = _following(row[:length], record, steps)
    y = np.pad(record.y, ((0, 0), (0, steps), (0, 0)), constant_values=np.nan)
    return replace(record, y=y, lengths=record.lengths + steps, times=times)


def _following(times: np.ndarray, record: Record, steps: int) -> np.ndarray:
    assert record.times is not None
    ahead, longest = np.arange(1, steps + 1), record.times[record.lengths.argmax(), : record.lengths.max()]
    if len(longest) < 2:
        return np.repeat(times[-1], steps)
    if times.dtype.kind != "M":
        step = (longest[-1] - longest[0]) / (len(longest) - 1)
        # Twelve digits hide the rounding of a step such as 0.1, unless the times need more.
        exact = times[-1] + ahead * step
        rounded = np.array([float(f"{time:.12g}") for time in exact])
        return np.where(abs(rounded - exact) < 1e-6 * step, rounded, exact)
    # Months differ in length, so a monthly grid goes on by the calendar, from each month's start or end.
    for edge in (0, 1):
        months = longest.astype("datetime64[M]") + edge
        offsets = longest - months.astype(longest.dtype)
        if (offsets == offsets[0]).all():
            later = times[-1].astype("datetime64[M]") + edge + ahead * (months[1] - months[0])
            return later.astype(times.dtype) + offsets[0]
    return times[-1] + ahead * (longest[-1] - longest[-2])
