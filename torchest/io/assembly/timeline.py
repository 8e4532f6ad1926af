"""Which step of its series each row belongs to."""

from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial

import numpy as np

from torchest.errors import InputError
from torchest.io.assembly.observations import Observations
from torchest.io.config import DataConfig
from torchest.io.limits import check_values
from torchest.io.time.grid import JITTER, Grid, advance, elapsed, even_step, find_grid, stated_grid
from torchest.io.wording import Caution, counted

# A grid past both of these is more likely a mistyped time than a pause in logging.
_MOST_STEPS_PER_TIME = 10
_HARMLESS_STEPS = 1000
# Jitter that an estimator which needs equal steps may overlook: a share of the step, or a clock's ticks.
_SMALL_JITTER = 0.05
_TICKS = 0.00201  # seconds
_UNITS = (("day", 86_400), ("hour", 3600), ("minute", 60))


@dataclass(frozen=True)
class Timeline:
    steps: np.ndarray | None  # (rows,) in the order of the file; None for one series with a row for each step
    lengths: np.ndarray  # (series,)
    times: np.ndarray | None = None  # (series, T)
    intervals: float | np.ndarray | None = None
    notes: list[str] = field(default_factory=list)


def place_rows(rows: Observations, config: DataConfig, irregular: bool | None, prefer_grid: bool) -> Timeline:
    timeline = _plain_series(rows, config) or _placed(rows, config, irregular, prefer_grid)
    if rows.unit is None or timeline.intervals is None:
        return timeline
    return replace(timeline, intervals=timeline.intervals * rows.unit.numerator / rows.unit.denominator)


def without_stray_rows(rows: Observations) -> Observations:
    """Rows without a reading, such as a logger's events, are left out where they spoil the readings' grid."""
    if rows.time is None or not np.isnan(rows.y[:, 0]).any():
        return rows
    order = np.lexsort((rows.time, rows.series))
    times, series = rows.time[order], rows.series[order]
    is_read = ~(np.isnan(rows.y).all(axis=1) & np.isnan(rows.u).all(axis=1))[order]
    if is_read.all() or not is_read.any():
        return rows
    whole, own = (
        find_grid(times[at], np.searchsorted(series[at], series[at])) for at in (slice(None), is_read)
    )
    if whole is None or own is None or own.miss.max() > JITTER:
        return rows
    is_vast = whole.index.max() > max(_HARMLESS_STEPS, _MOST_STEPS_PER_TIME * len(times))
    # A finer grid is that of a log whose sensors have different rates.
    is_as_good = whole.exact or not own.exact or whole.step < 0.75 * own.step
    if whole.miss.max() <= JITTER and is_as_good and not is_vast:
        return rows
    origins = times[is_read][np.searchsorted(series[is_read], series).clip(max=is_read.sum() - 1)]
    steps = elapsed(times, origins) / own.step
    stray = order[~is_read & (is_vast | (np.abs(steps - np.rint(steps)) > 1e-6))]
    if not len(stray):
        return rows
    count = counted(len(stray), "row")
    note = f"Skipped {count} off the grid and without a reading (first at {rows.where(stray.min())})."
    return replace(rows.at(np.delete(np.arange(len(order)), stray)), notes=[*rows.notes, note])


def _plain_series(rows: Observations, config: DataConfig) -> Timeline | None:
    """The usual long log, with nothing to sort or to fill in."""
    if len(rows.series_names) > 1 or rows.channel_names or config.step is not None:
        return None
    lengths = np.array([len(rows.row)])
    if rows.time is None:
        return Timeline(None, lengths)
    if (step := even_step(rows.time)) is None:
        return None
    note = f"Regular grid with a step of {_span(rows, step)}."
    return Timeline(None, lengths, rows.time[None], step, [note])


def _seconds_in_unit(rows: Observations) -> Fraction | None:
    return Fraction(1) if rows.time is not None and rows.time.dtype.kind == "M" else rows.unit


def _span(rows: Observations, length: float) -> str:
    if (seconds := _seconds_in_unit(rows)) is None:
        return f"{length:.6g}"
    length = length * seconds.numerator / seconds.denominator
    unit, size = next(((unit, size) for unit, size in _UNITS if length >= size), ("second", 1))
    return f"{length / size:.6g} {unit}{'' if length == size else 's'}"


def _placed(rows: Observations, config: DataConfig, irregular: bool | None, prefer_grid: bool) -> Timeline:
    if rows.time is not None:
        return _Placer(rows, rows.time, config).place(irregular, prefer_grid)
    order = np.argsort(rows.series, kind="stable")
    first = np.searchsorted(rows.series[order], rows.series[order])
    return _at(np.arange(len(order)) - first, order, rows, config)


def _at(index: np.ndarray, order: np.ndarray, rows: Observations, config: DataConfig) -> Timeline:
    """`index` has the step of each row in `order`, which sorts by series."""
    lengths = np.maximum.reduceat(index, np.flatnonzero(np.diff(rows.series[order], prepend=-1))) + 1
    columns = len(rows.y_names) * max(1, len(rows.channel_names)) + len(rows.u_names)
    subject = f"{len(lengths):,} series of up to {lengths.max():,.0f} steps in {counted(columns, 'column')}"
    check_values(len(lengths) * float(lengths.max()) * columns, subject, config)
    steps = np.empty(len(index), dtype=np.int64)
    steps[order] = index
    return Timeline(steps, lengths.astype(np.int64))


class _Placer:
    """Holds the rows sorted by series and time; `first` is the position of each one's series' first row."""

    def __init__(self, rows: Observations, times: np.ndarray, config: DataConfig) -> None:
        self.rows, self.config, self.order = rows, config, np.lexsort((times, rows.series))
        self.series = rows.series[self.order]
        self.first = first = np.searchsorted(self.series, self.series)
        self.last = np.flatnonzero(np.diff(self.series, append=-1))
        self.times = times[self.order]
        self.intervals = elapsed(self.times, np.roll(self.times, 1))
        self.intervals[first] = 0
        self.is_new = self.intervals > 0
        self.is_new[first] = True
        self.notes: list[str] = []
        self._span = partial(_span, rows)
        self.sensor = rows.channel if rows.u_files is None else rows.file
        self.in_order = self._check_order(times)

    def place(self, irregular: bool | None, prefer_grid: bool) -> Timeline:
        if self.config.step is not None:
            return self._on_grid(stated_grid(self.times, self.first, self.config.step, self.rows.unit))
        grid = find_grid(self.times, self.first)
        if grid is None and len(self.times) > len(self.last) * max(1, len(self.rows.channel_names)):
            raise InputError(
                f"{self.rows.file_names[0]}: the time never changes in a series. Check data.time."
            )
        if irregular is None:
            irregular = grid is not None and (grid.miss.max() > JITTER or self._is_vast(grid))
        if irregular and self.config.repeats is None and self.in_order:
            turns = self._turns_at_same_time()
            if turns.any():
                return self._at_own_times(turns)
        is_even = grid is not None and (grid.exact or (prefer_grid and self._is_nearly_even(grid)))
        if grid is None or (irregular and (not is_even or self._is_vast(grid))):
            return self._at_own_times(np.zeros(len(self.times), dtype=np.int64))
        if grid.miss.max() > JITTER:
            raise self._off_grid(grid)
        if self._is_vast(grid):
            raise self._vast(grid)
        return self._on_grid(grid)

    def _check_order(self, times: np.ndarray) -> bool:
        rows, sensor = self.rows, self.sensor
        by_group = np.lexsort((sensor, rows.series))
        groups = np.cumsum((np.diff(rows.series[by_group]) != 0) | (np.diff(sensor[by_group]) != 0))
        same_group = np.diff(groups, prepend=0) == 0
        later, earlier = times[by_group[1:]], times[by_group[:-1]]
        falls = same_group & (later < earlier)
        # A series whose time never rises is in order too.
        is_reversed = falls & ~np.isin(groups, groups[same_group & (later > earlier)])
        if is_reversed.any():
            self.notes.append("Sorted by time: the newest row is first.")
        back = by_group[1:][falls & ~is_reversed]
        if len(back):
            note = (
                f"Sorted by time: it goes back at {counted(len(back), 'row')} "
                f"(first at {rows.where(back.min())}). If the clock was reset there, set data.rows."
            )
            # A clock that starts again, as seconds of the week do, falls by far more than a late row's.
            drop = elapsed(earlier, later)[falls & ~is_reversed].max()
            self.notes.append(
                Caution(note) if drop > 10 * np.median(self.intervals[self.intervals > 0]) else note
            )
        return not len(back)

    def _turns_at_same_time(self) -> np.ndarray:
        """For each row, how many earlier ones of its series and channel have its time and other values."""
        turns = np.zeros(len(self.times), dtype=np.int64)
        if self.is_new.all():
            return turns
        moment, channel = np.cumsum(self.is_new), self.sensor[self.order]
        order = np.lexsort((channel, moment))
        starts = (np.diff(moment[order], prepend=0) != 0) | (np.diff(channel[order], prepend=-1) != 0)
        values = np.hstack([self.rows.y, self.rows.u])[self.order[order]]
        clashes = np.cumsum((np.abs(values - np.roll(values, 1, axis=0)) > 0).any(axis=1) & ~starts)
        turns[order] = clashes - np.maximum.accumulate(np.where(starts, clashes, 0))
        return turns

    def _is_nearly_even(self, grid: Grid) -> bool:
        ticks = _TICKS / (grid.step * float(_seconds_in_unit(self.rows) or 1))
        return bool(grid.miss.max() <= min(JITTER, max(_SMALL_JITTER, ticks)))

    def _is_vast(self, grid: Grid) -> bool:
        steps = (grid.index[self.last] + 1).sum()
        return bool(steps > _MOST_STEPS_PER_TIME * self.is_new.sum() and grid.index.max() > _HARMLESS_STEPS)

    def _at_own_times(self, turns: np.ndarray) -> Timeline:
        steps_at_moment = np.maximum.reduceat(turns, np.flatnonzero(self.is_new)) + 1
        before = (np.cumsum(steps_at_moment) - steps_at_moment)[np.cumsum(self.is_new) - 1]
        index = before - before[self.first] + turns
        placed = _at(index, self.order, self.rows, self.config)
        times = np.repeat(self.times[self.last, None], placed.lengths.max(), axis=1)
        times[self.series, index] = self.times
        intervals = np.zeros(times.shape)
        intervals[:, :-1] = elapsed(times[:, 1:], times[:, :-1])
        if turns.any():
            self.notes.append(
                f"Kept {counted(int((steps_at_moment - 1).sum()), 'repeated time')} as further "
                f"measurements of the same moment (first at {self._where(turns.argmax())}; see data.repeats)."
            )
        if self.intervals.any():
            shortest, longest = self.intervals[self.intervals > 0].min(), self.intervals.max()
            self.notes.append(
                f"Times are used as they are, {self._span(shortest)} to {self._span(longest)} apart (longest "
                f"before {self._where(self.intervals.argmax())}). data.step would put them on a grid."
            )
        return Timeline(placed.steps, placed.lengths, times, intervals, self.notes)

    def _on_grid(self, grid: Grid) -> Timeline:
        placed = _at(grid.index, self.order, self.rows, self.config)
        index, width = grid.index.astype(np.int64), int(placed.lengths.max())
        # A step takes its time from the last row up to it or, if data.step moved rows, from the first.
        anchors = self.first if self.config.step is not None and not grid.exact else np.arange(len(index))
        anchor = np.zeros((len(self.last), width), dtype=np.int64)
        anchor[self.series, index] = anchors
        anchor = np.maximum.accumulate(anchor, axis=1)
        ahead = np.minimum(np.arange(width), placed.lengths[:, None] - 1) - index[anchor]
        times = self.times[anchor]
        if ahead.any():
            times = np.where(ahead > 0, advance(times, ahead, grid), times)
        self.notes.append(f"Regular grid with a step of {self._step(grid)}.")
        if not grid.exact:
            subject = "Intervals" if self.config.step is None else "Times"
            self.notes.append(
                f"{subject} are off the grid by up to {100 * grid.miss.max():.2g}% of a step "
                f"(at {self._where(grid.miss.argmax())}), and are taken as on it."
            )
        absent = np.maximum(np.diff(index, prepend=0) - 1, 0)
        if absent.any():
            self.notes.append(
                f"Filled in {counted(int(absent.sum()), 'absent row')} as gaps (most in one stretch: "
                f"{absent.max():,}, before {self._where(absent.argmax())})."
            )
        return Timeline(placed.steps, placed.lengths, times, grid.step, self.notes)

    def _off_grid(self, grid: Grid) -> InputError:
        position = (grid.miss > JITTER).argmax()
        return InputError(
            f"{self._where(position)}: the times are not evenly spaced. This one comes "
            f"{self._span(self.intervals[position])} after the one before, and the usual interval is "
            f"{self._step(grid)}. Correct it, use a continuous-time model, or set data.step to move each "
            "row to the nearest point of a grid."
        )

    def _vast(self, grid: Grid) -> InputError:
        position = self.intervals.argmax()
        step = f"{grid.months}month" if grid.months else grid.step
        return InputError(
            f"The time jumps by {self._span(self.intervals[position])} between {self._where(position - 1)} "
            f"and row {self.rows.row[self.order[position]]}, so {int(self.is_new.sum()):,} times would fill "
            f"a grid of {(grid.index[self.last] + 1).sum():,.0f} steps. Correct the time if it is mistyped. "
            f"If the pause is real, confirm the grid with data.step={step}."
        )

    def _where(self, position: int | np.integer) -> str:
        return self.rows.where(self.order[position])

    def _step(self, grid: Grid) -> str:
        if not grid.months:
            return self._span(grid.step)
        return counted(grid.months, "month") if grid.months % 12 else counted(grid.months // 12, "year")
