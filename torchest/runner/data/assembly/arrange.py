"""Putting the rows' values at their steps: repeated times, channels, and inputs that are not given."""

import numpy as np

from torchest.errors import InputError
from torchest.runner.data.assembly.observations import Observations
from torchest.runner.data.assembly.timeline import Timeline
from torchest.runner.data.config import DataConfig
from torchest.runner.data.wording import counted, quoted


def measured_names(rows: Observations) -> list[str]:
    if not rows.channel_names:
        return rows.y_names
    if len(rows.y_names) == 1:
        return rows.channel_names
    return [f"{channel} {name}" for channel in rows.channel_names for name in rows.y_names]


def arrange_measurements(
    rows: Observations, timeline: Timeline, config: DataConfig
) -> tuple[np.ndarray, list[str]]:
    """y (series, T, channels x columns) with NaN at gaps, and notes."""
    series, steps, channels = (
        len(timeline.lengths),
        int(timeline.lengths.max()),
        max(1, len(rows.channel_names)),
    )
    slots = (rows.series * steps + timeline.steps) * channels + rows.channel
    y = _merged(rows, rows.y, rows.y_names, slots, series * steps * channels, config)
    notes = []
    if repeats := len(slots) - np.count_nonzero(np.bincount(slots)):
        how = (
            f"keeping the {config.repeats}"
            if config.repeats not in (None, "error")
            else "as their values agree"
        )
        notes.append(f"Merged {counted(int(repeats), 'row')} with others of the same step, {how}.")
    return y.reshape(series, steps, -1), notes


def arrange_inputs(
    rows: Observations, timeline: Timeline, config: DataConfig
) -> tuple[np.ndarray | None, list[str]]:
    """u (series, T, columns) with zero padding, and notes."""
    if not rows.u_names:
        return None, []
    series, steps = len(timeline.lengths), int(timeline.lengths.max())
    slots = rows.series * steps + timeline.steps
    u = _merged(rows, rows.u, rows.u_names, slots, series * steps, config)
    if config.u_gaps in (None, "error"):
        _require_inputs(
            rows, u[slots], "is empty", "data.u_gaps=hold to repeat its last value, or data.u_gaps=zero"
        )
    u = u.reshape(series, steps, -1)
    u[np.arange(steps) >= timeline.lengths[:, None]] = 0
    unknown = np.isnan(u)
    if not unknown.any():
        return u, []
    count = counted(int(unknown.any(axis=-1).sum()), "step")
    if config.u_gaps == "error":
        raise InputError(
            f"Absent rows leave the inputs unknown at {count}. Set data.u_gaps=hold or data.u_gaps=zero."
        )
    if config.u_gaps == "zero":
        return np.where(unknown, 0, u), [f"Inputs set to zero at {count} (data.u_gaps)."]
    last_known = np.maximum.accumulate(np.where(unknown, 0, np.arange(steps)[:, None]), axis=1)
    u = np.take_along_axis(u, last_known, axis=1)
    _require_inputs(
        rows, u.reshape(series * steps, -1)[slots], "has no earlier value to hold", "data.u_gaps=zero"
    )
    return u, [f"Inputs held at their last value for {count} (data.u_gaps)."]


def _require_inputs(rows: Observations, inputs: np.ndarray, problem: str, cure: str) -> None:
    if np.isnan(inputs).any():
        row, column = np.argwhere(np.isnan(inputs))[0]
        raise InputError(
            f"{rows.where(row)}: the input {quoted(rows.u_names[column])} {problem}, and a model needs "
            f"its inputs at every step. Fill it in, or set {cure}."
        )


def _merged(
    rows: Observations, values: np.ndarray, names: list[str], slots: np.ndarray, size: int, config: DataConfig
) -> np.ndarray:
    """(size, columns): the values at their slots, with those that share one combined by data.repeats."""
    merged = np.full((size, values.shape[1]), np.nan)
    if np.bincount(slots).max() == 1:
        merged[slots] = values
        return merged
    for column, name in enumerate(names):
        given = np.flatnonzero(~np.isnan(values[:, column]))
        if config.repeats == "last":
            given = given[::-1]
        taken, first, inverse = np.unique(slots[given], return_index=True, return_inverse=True)
        found = values[given, column]
        merged[taken, column] = found[first]
        if config.repeats == "mean":
            merged[taken, column] = np.bincount(inverse, found) / np.bincount(inverse)
        elif config.repeats in (None, "error") and (differs := found != found[first][inverse]).any():
            clash = differs.argmax()
            raise _repeat_error(rows, name, given[first[inverse[clash]]], given[clash], config)
    return merged


def _repeat_error(rows: Observations, name: str, first: int, second: int, config: DataConfig) -> InputError:
    relation = "has the same time as" if config.step is None else "falls on the same step as"
    cures = "Set data.repeats to mean, first or last."
    if not rows.channel_names:
        cures += " If a column tells series or sensors apart, name it with data.id or data.channel."
    if rows.time is not None and rows.time.dtype.kind == "M" and rows.zone is None:
        cures += " If the clocks went back, set data.timezone."
    return InputError(
        f"{rows.where(second)} {relation} row {rows.row[first]}, but another value of {quoted(name)}. {cures}"
    )
