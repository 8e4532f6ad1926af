"""Putting the rows' values at their steps: repeated times, channels, and inputs that are not given."""

import numpy as np

from torchest.errors import InputError
from torchest.io.assembly.observations import Observations
from torchest.io.assembly.timeline import Timeline
from torchest.io.config import DataConfig
from torchest.io.wording import counted, quoted


def measured_names(rows: Observations) -> list[str]:
    if not rows.channel_names:
        return rows.y_names
    if len(rows.y_names) == 1:
        return rows.channel_names
    return [f"{channel} {name}" for channel in rows.channel_names for name in rows.y_names]


def arrange_measurements(
    rows: Observations, timeline: Timeline, config: DataConfig
) -> tuple[np.ndarray, np.ndarray | None, list[str]]:
    """y (series, T, channels x columns) with NaN at gaps, its standard deviations, and notes."""
    series, steps = len(timeline.lengths), int(timeline.lengths.max())
    channels = max(1, len(rows.channel_names))
    slots = _slots(rows, timeline, steps)
    if slots is not None and rows.channel_names:
        slots = slots * channels + rows.channel
    y, sigma = _merged(rows, rows.y, rows.sigma, rows.y_names, slots, series * steps * channels, config)
    notes = []
    # Rows of joined files are meant to meet.
    own = slots if slots is None or rows.u_files is None else slots * len(rows.file_names) + rows.file
    if own is not None and (repeats := len(own) - np.count_nonzero(np.bincount(own))):
        how = (
            f"keeping the {config.repeats}"
            if config.repeats not in (None, "error")
            else "as their values agree"
        )
        notes.append(f"Merged {counted(int(repeats), 'row')} with others of the same step, {how}.")
    # Column by column is the quicker way to a row for each step.
    y = (y if y.flags.c_contiguous else np.column_stack(list(y.T))).reshape(series, steps, -1)
    return y, None if sigma is None else _filled(sigma.reshape(y.shape)), notes


def arrange_inputs(
    rows: Observations, timeline: Timeline, config: DataConfig
) -> tuple[np.ndarray | None, list[str]]:
    """u (series, T, columns) with zero padding, and notes."""
    if not rows.u_names:
        return None, []
    series, steps = len(timeline.lengths), int(timeline.lengths.max())
    slots = _slots(rows, timeline, steps)
    slots = np.arange(steps) if slots is None else slots
    u, _ = _merged(rows, rows.u, None, rows.u_names, slots, series * steps, config)
    is_own = np.ones(rows.u.shape, dtype=bool) if rows.u_files is None else rows.file[:, None] == rows.u_files
    if config.u_gaps in (None, "error"):
        cure = "data.u_gaps=hold to repeat its last value, or data.u_gaps=zero"
        _require_inputs(rows, np.where(is_own, u[slots], 0), "is empty", cure)
    if rows.u_files is not None:
        u = _held_between_own_rows(u, slots, is_own, config)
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


def _slots(rows: Observations, timeline: Timeline, steps: int) -> np.ndarray | None:
    """Each row's place among series x steps. None if the rows are the steps of one series, in order."""
    return None if timeline.steps is None else rows.series * steps + timeline.steps


def _filled(sigma: np.ndarray) -> np.ndarray:
    """A model needs a variance at gaps too, though it has no effect there."""
    for column in np.moveaxis(sigma, -1, 0):
        gaps = np.isnan(column)
        column[gaps] = 1.0 if gaps.all() else np.median(column[~gaps])
    return np.ascontiguousarray(sigma)


def _held_between_own_rows(
    u: np.ndarray, slots: np.ndarray, is_own: np.ndarray, config: DataConfig
) -> np.ndarray:
    """A step with only other files' rows is no gap in the inputs, whatever data.u_gaps says."""
    steps = np.arange(len(u))
    for column, own in zip(u.T, is_own.T, strict=True):
        borrowed = np.isin(steps, slots) & ~np.isin(steps, slots[own])
        if config.u_gaps == "zero":
            column[slots[own]] = np.nan_to_num(column[slots[own]])
        column[borrowed] = column[np.maximum.accumulate(np.where(np.isnan(column), 0, steps))][borrowed]
    return u


def _require_inputs(rows: Observations, inputs: np.ndarray, problem: str, cure: str) -> None:
    if np.isnan(inputs).any():
        row, column = np.argwhere(np.isnan(inputs))[0]
        raise InputError(
            f"{rows.where(row)}: the input {quoted(rows.u_names[column])} {problem}, and a model needs "
            f"its inputs at every step. Fill it in, or set {cure}."
        )


def _merged(
    rows: Observations,
    values: np.ndarray,
    sigma: np.ndarray | None,
    names: list[str],
    slots: np.ndarray | None,
    size: int,
    config: DataConfig,
) -> tuple[np.ndarray, np.ndarray | None]:
    """(size, columns): values and sigma at their slots, combined by data.repeats where they meet."""
    if slots is None:
        return values, sigma
    merged = np.full((size, values.shape[1]), np.nan)
    spread = None if sigma is None else merged.copy()
    if np.bincount(slots).max() == 1:
        merged[slots] = values
        if spread is not None:
            spread[slots] = sigma
        return merged, spread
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
        if sigma is not None and spread is not None:
            own = sigma[given, column]
            of_mean = np.sqrt(np.bincount(inverse, own**2)) / np.bincount(inverse)
            spread[taken, column] = of_mean if config.repeats == "mean" else own[first]
    return merged, spread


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
