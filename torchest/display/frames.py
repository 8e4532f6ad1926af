"""Results as pandas data frames."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchest.display.origin import Origin
from torchest.display.quantity import Quantity
from torchest.linalg.layout import Shape, distinct

AHEAD = "steps ahead"
# How far, in intervals, an index of floats may be from even.
_EVEN = 1e-3


def to_numpy(values: Tensor) -> np.ndarray:
    """Read-only. What series share leaves its device once."""
    return np.broadcast_to(distinct(values).detach().cpu().numpy(), values.shape)


def frame_over_time(
    quantities: Sequence[Quantity], origin: Origin | None, titles: Callable[[str], tuple[str, str]]
) -> pd.DataFrame:
    shape = tuple(np.atleast_2d(to_numpy(quantities[0].values)).shape[:-1])
    blocks = {}
    for field, values, names, estimate in quantities:
        for title, part in zip(titles(field), (values, estimate and estimate.std), strict=True):
            if part is not None:
                blocks[title] = part, names
    return frame_of(
        blocks, shape[:-1], indexes_of(origin, shape[-1]), None if origin is None else origin.which
    )


def frame_of(
    blocks: Mapping[str, tuple[Tensor, Mapping[int, Hashable]]],
    batch: Shape,
    indexes: Sequence[pd.Index],
    which: Tensor | None = None,
) -> pd.DataFrame:
    """Each block is `(..., rows, size)`, with the names of the entries to keep."""
    parts = {}
    for title, (values, names) in blocks.items():
        kept = np.broadcast_to(to_numpy(values), (*batch, len(indexes[0]), values.shape[-1]))[
            ..., list(names)
        ]
        columns = pd.Index(list(names.values()), tupleize_cols=False)
        parts[title] = pd.DataFrame(kept.reshape(-1, len(names)), columns=columns)
    return pd.concat(parts, axis=1).set_axis(_rows(batch, indexes, which))


def frame_by_name(columns: Mapping[str, Tensor], names: Sequence[str], batch: Shape) -> pd.DataFrame:
    """Each column is `(..., names or 1)`."""
    flat = {
        title: np.broadcast_to(to_numpy(x), (*batch, len(names))).flatten() for title, x in columns.items()
    }
    return pd.DataFrame(flat, _rows(batch, [pd.Index(names, name="parameter")], None))


def numbered(first: int, count: int, name: str) -> pd.Index:
    return pd.RangeIndex(first, first + count, name=name)


def table_of(columns: Mapping[str, tuple[list, Any]]) -> pd.DataFrame:
    """From each column's values and dtype, which hold for a table without rows too."""
    return pd.DataFrame({title: pd.Series(values, dtype=dtype) for title, (values, dtype) in columns.items()})


def labels_at(origin: Origin, batch: Shape, series: list[int], steps: list[int]) -> pd.Index:
    """The index's entries at these steps of these places in the flattened batch."""
    indexes = indexes_of(origin, origin.y.shape[-2])
    places = _places(batch, origin.which)[series] * len(indexes[0]) + np.array(steps, int)
    return indexes[0].append(indexes[1:]).take(places).to_flat_index()


def indexes_of(origin: Origin | None, rows: int) -> list[pd.Index]:
    """For a result with this many rows: the record's last ones, or for a forecast those that follow."""
    if origin is None:
        return [numbered(0, rows, "step")]
    indexes = origin.indexes or [numbered(0, origin.y.shape[-2], "step")]
    if not origin.is_forecast:
        return [index[len(index) - rows :] for index in indexes]
    following = [_continued(index, rows) for index in indexes]
    if any(index is None for index in following):
        return [numbered(1, rows, AHEAD)] * len(indexes)
    return following


def _places(batch: Shape, which: Tensor | None) -> np.ndarray:
    return np.broadcast_to(0 if which is None else to_numpy(which), batch).ravel()


def _rows(batch: Shape, indexes: Sequence[pd.Index], which: Tensor | None) -> pd.Index:
    places, steps = _places(batch, which), len(indexes[0])
    if not batch:
        return indexes[places[0]].copy()
    rows = indexes[0].append(list(indexes[1:])).take((places[:, None] * steps + np.arange(steps)).ravel())
    series = np.unravel_index(np.arange(math.prod(batch)).repeat(steps), batch)
    names = ["series"] if len(batch) == 1 else [f"series_{axis}" for axis in range(len(batch))]
    levels = [rows.get_level_values(level) for level in range(rows.nlevels)]
    return pd.MultiIndex.from_arrays([*series, *levels], names=[*names, *rows.names])


def _continued(index: pd.Index, count: int) -> pd.Index | None:
    """None unless its spacing is even, in its own units or by the calendar."""
    ahead = np.arange(1, count + 1)
    if isinstance(index, pd.RangeIndex):
        first = index[-1] + index.step
        return pd.RangeIndex(first, first + count * index.step, index.step, name=index.name)
    if isinstance(index, pd.MultiIndex) or index.hasnans:
        return None
    if isinstance(index, pd.PeriodIndex):
        ordinals = (
            _continued(pd.Index(index.asi8), count) if len(index) > 1 else index.asi8 + ahead * index.freq.n
        )
        return (
            None
            if ordinals is None
            else pd.PeriodIndex.from_ordinals(ordinals, freq=index.freq, name=index.name)
        )
    if index.inferred_type == "date":
        days = _continued(pd.DatetimeIndex(index), count)
        return None if days is None else pd.Index(days.date, name=index.name)
    if isinstance(index, pd.DatetimeIndex):
        freq = index.freq or pd.DatetimeIndex(index, freq="infer").freq
        if freq is not None:
            dates = pd.date_range(index[-1], periods=count + 1, freq=freq, name=index.name, unit=index.unit)
            return dates[1:]
    if len(index) < 2 or index.dtype.kind not in "iufmM":
        return None
    if index.dtype.kind == "f":
        times = index.to_numpy(float)
        step = (times[-1] - times[0]) / (len(times) - 1)
        even = step > 0 and np.abs(np.diff(times) - step).max() <= _EVEN * step
        # To 15 digits, so that 0.1 apart gives 0.6 and not 0.6000000000000001.
        following = [float(f"{time:.15g}") for time in times[-1] + step * ahead]
        return pd.Index(following, name=index.name) if even else None
    index = index.astype("int64") if index.dtype.kind in "iu" else index
    intervals = index[1:] - index[:-1]
    if not index[1] > index[0] or not (intervals == intervals[0]).all():
        return None
    return pd.Index([index[-1] + intervals[0] * int(k) for k in ahead], name=index.name)
