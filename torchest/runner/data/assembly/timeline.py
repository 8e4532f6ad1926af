"""Which step of its series each row belongs to."""

from dataclasses import dataclass, field

import numpy as np

from torchest.errors import InputError
from torchest.runner.data.assembly.observations import Observations
from torchest.runner.data.config import DataConfig
from torchest.runner.data.limits import check_values
from torchest.runner.data.time.grid import JITTER, Grid, advance, elapsed, find_grid, stated_grid
from torchest.runner.data.wording import counted

# A grid past both of these is more likely a mistyped time than a pause in logging.
_MOST_STEPS_PER_TIME = 10
_HARMLESS_STEPS = 1000
_UNITS = (("day", 86_400), ("hour", 3600), ("minute", 60))


@dataclass(frozen=True)
class Timeline:
    steps: np.ndarray  # (rows,) in the order of the file
    lengths: np.ndarray  # (series,)
    times: np.ndarray | None = None  # (series, T)
    intervals: float | np.ndarray | None = None
    notes: list[str] = field(default_factory=list)


def place_rows(rows: Observations, config: DataConfig, irregular: bool) -> Timeline:
    order = (
        np.argsort(rows.series, kind="stable") if rows.time is None else np.lexsort((rows.time, rows.series))
    )
    series = rows.series[order]
    first = np.searchsorted(series, series)
    if rows.time is None:
        return _Placer(rows, order, first, config).at(np.arange(len(order)) - first)
    return _TimedPlacer(rows, order, first, config, rows.time).place(irregular)


class _Placer:
    """Holds the rows sorted by series and time; `first` is the position of each one's series' first row."""

    def __init__(self, rows: Observations, order: np.ndarray, first: np.ndarray, config: DataConfig) -> None:
        self.rows, self.order, self.first, self.config = rows, order, first, config
        self.series = rows.series[order]
        self.last = np.flatnonzero(np.diff(self.series, append=-1))

    def at(self, index: np.ndarray) -> Timeline:
        columns = len(self.rows.y_names) * max(1, len(self.rows.channel_names)) + len(self.rows.u_names)
        longest = float(index.max()) + 1
        subject = f"{len(self.last):,} series of up to {longest:,.0f} steps in {counted(columns, 'column')}"
        check_values(len(self.last) * longest * columns, subject, self.config)
        steps = np.empty(len(index), dtype=np.int64)
        steps[self.order] = index
        return Timeline(steps, np.maximum.reduceat(index, np.unique(self.first)).astype(np.int64) + 1)


class _TimedPlacer(_Placer):
    def __init__(
        self, rows: Observations, order: np.ndarray, first: np.ndarray, config: DataConfig, times: np.ndarray
    ) -> None:
        super().__init__(rows, order, first, config)
        self.times = times[order]
        self.are_dates = times.dtype.kind == "M"
        self.intervals = elapsed(self.times, np.roll(self.times, 1))
        self.intervals[first] = 0
        self.is_new = self.intervals > 0
        self.is_new[first] = True
        self.notes: list[str] = []
        self.in_order = self._check_order(times)

    def place(self, irregular: bool) -> Timeline:
        if self.config.step is not None:
            return self._on_grid(stated_grid(self.times, self.first, self.config.step))
        grid = find_grid(self.times, self.first)
        if grid is None and len(self.times) > len(self.last) * max(1, len(self.rows.channel_names)):
            raise InputError(
                f"{self.rows.file_names[0]}: the time never changes in a series. Check data.time."
            )
        if irregular and self.config.repeats is None and self.in_order:
            turns = self._turns_at_same_time()
            if turns.any():
                return self._at_own_times(turns)
        if grid is None or (irregular and (not grid.exact or self._is_vast(grid))):
            return self._at_own_times(np.zeros(len(self.times), dtype=np.int64))
        if grid.miss.max() > JITTER:
            raise self._off_grid(grid)
        if self._is_vast(grid):
            raise self._vast(grid)
        return self._on_grid(grid)

    def _check_order(self, times: np.ndarray) -> bool:
        rows = self.rows
        by_group = np.lexsort((rows.channel, rows.series))
        same_group = (np.diff(rows.series[by_group]) == 0) & (np.diff(rows.channel[by_group]) == 0)
        back = by_group[1:][same_group & (times[by_group][1:] < times[by_group][:-1])]
        if len(back):
            self.notes.append(
                f"Sorted by time: it goes back at {counted(len(back), 'row')} "
                f"(first at {rows.where(back.min())}). If the clock was reset there, split the file."
            )
        return not len(back)

    def _turns_at_same_time(self) -> np.ndarray:
        """For each row, how many earlier ones of its series and channel have its time and other values."""
        turns = np.zeros(len(self.times), dtype=np.int64)
        if self.is_new.all():
            return turns
        moment, channel = np.cumsum(self.is_new), self.rows.channel[self.order]
        order = np.lexsort((channel, moment))
        starts = (np.diff(moment[order], prepend=0) != 0) | (np.diff(channel[order], prepend=-1) != 0)
        values = np.hstack([self.rows.y, self.rows.u])[self.order[order]]
        clashes = np.cumsum((np.abs(values - np.roll(values, 1, axis=0)) > 0).any(axis=1) & ~starts)
        turns[order] = clashes - np.maximum.accumulate(np.where(starts, clashes, 0))
        return turns

    def _is_vast(self, grid: Grid) -> bool:
        steps = (grid.index[self.last] + 1).sum()
        return bool(steps > _MOST_STEPS_PER_TIME * self.is_new.sum() and grid.index.max() > _HARMLESS_STEPS)

    def _at_own_times(self, turns: np.ndarray) -> Timeline:
        steps_at_moment = np.maximum.reduceat(turns, np.flatnonzero(self.is_new)) + 1
        before = (np.cumsum(steps_at_moment) - steps_at_moment)[np.cumsum(self.is_new) - 1]
        index = before - before[self.first] + turns
        placed = self.at(index)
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
        placed = self.at(grid.index)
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

    def _span(self, length: float) -> str:
        if not self.are_dates:
            return f"{length:.6g}"
        unit, size = next(((unit, size) for unit, size in _UNITS if length >= size), ("second", 1))
        return f"{length / size:.6g} {unit}{'' if length == size else 's'}"
