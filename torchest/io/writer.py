"""Writing estimates as CSV."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from torchest.errors import InputError
from torchest.io.config import Progress
from torchest.io.record import Record
from torchest.io.time.zones import on_the_clock

_CELLS_PER_CHUNK = 200_000
_FEWEST_FOR_ARROW = 5000
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=\s*[=+\-@\uff1d\uff0b\uff0d\uff20])")
_SIGNED_NUMBER = re.compile(r"[-+]\d+(?:\.\d+)?")


def write_estimates(
    path: str | os.PathLike[str],
    record: Record,
    columns: dict[str, np.ndarray],
    *,
    progress: Progress | None = None,
) -> None:
    """Write one row for each step of each series: its label if there are several, its time, then `columns`.

    Each column is (series, T). Floats get the shortest digits that read back as the same value, and NaN is an
    empty cell. The file appears whole or not at all. `progress` is told (done, total) in rows.
    """
    arrays = {name: np.asarray(values) for name, values in columns.items()}
    for name, values in arrays.items():
        if values.shape != record.y.shape[:2]:
            raise InputError(
                f"The column {name!r} must have shape {record.y.shape[:2]}, but has {values.shape}."
            )
    is_labelled = record.id_name is not None or len(record.lengths) > 1
    labels = [_text_cell(name) for name in record.series_names] if is_labelled else []
    names = list(arrays)
    for name in [record.time_name, *([record.id_name or "series"] if is_labelled else [])]:
        while name in names:
            name += " (data)"
        names.insert(0, name)
    header = ",".join(map(_text_cell, names))
    # Excel takes UTF-8 for a legacy code page unless it is marked.
    encoding = "utf-8" if (header + "".join(labels)).isascii() else "utf-8-sig"
    target = Path(path)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("w", encoding=encoding, errors="replace", newline="") as file:
            file.write(header + "\n")
            file.writelines(_chunks(record, labels, list(arrays.values()), progress))
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def rows_as_csv(
    record: Record, series: np.ndarray, steps: np.ndarray, columns: dict[str, np.ndarray | list[str]]
) -> str:
    """Some rows of the record: each one's series and time, and then numbers or text."""
    header = ",".join(["series", "time", *columns]) + "\n"
    if not len(steps):
        return header
    cells = [
        [_text_cell(record.series_names[index]) for index in series],
        _time_cells(record, series, steps, _date_unit(record)),
        *(list(map(_text_cell, x)) if isinstance(x, list) else _number_cells(x) for x in columns.values()),
    ]
    text = header + "".join(",".join(row) + "\n" for row in zip(*cells, strict=True))
    return text if text.isascii() else "\ufeff" + text


def _chunks(
    record: Record, labels: list[str], columns: list[np.ndarray], progress: Progress | None
) -> Iterator[str]:
    ends = np.cumsum(record.lengths)
    total, size = int(ends[-1]), 1 + _CELLS_PER_CHUNK // (len(columns) + 2)
    unit = _date_unit(record)
    for start in range(0, total, size):
        rows = np.arange(start, min(start + size, total))
        series = np.searchsorted(ends, rows, side="right")
        steps = rows - (ends - record.lengths)[series]
        cells = [[labels[index] for index in series.tolist()]] if labels else []
        cells.append(_time_cells(record, series, steps, unit))
        # A measured state and its fit are the same numbers.
        parts = [values[series, steps] for values in columns]
        keys = [(part.dtype, part.tobytes()) for part in parts]
        digits = {key: _number_cells(part) for key, part in dict(zip(keys, parts, strict=True)).items()}
        cells += [digits[key] for key in keys]
        yield "\n".join(map(",".join, zip(*cells, strict=True))) + "\n"
        if progress:
            progress(int(rows[-1]) + 1, total)


def _text_cell(text: str) -> str:
    """An apostrophe keeps a spreadsheet from running the text, also where it splits cells at semicolons."""
    if not _SIGNED_NUMBER.fullmatch(text):
        text = _FORMULA.sub(r"\1'", text)
    # Excel takes a file that begins with a bare ID for another format.
    needs_quotes = re.search(r'[",;\t\r\n]|^ID|^#', text)
    return '"' + text.replace('"', '""') + '"' if needs_quotes else text


def _number_cells(values: np.ndarray) -> list[str]:
    if values.dtype.kind == "b":
        values = values.astype(np.int64)
    # Finding the digits is most of the cost of writing, and a settled standard deviation repeats.
    changes = np.concatenate([[True], values[1:] != values[:-1]])
    distinct = values[changes]
    cells = _digits(distinct)
    cells[np.isnan(distinct)] = ""
    return cells[np.cumsum(changes) - 1].tolist()


def _digits(values: np.ndarray) -> np.ndarray:
    if values.dtype == np.float32:
        return values.astype(str).astype(object)
    cells, left = np.empty(len(values), dtype=object), np.ones(len(values), dtype=bool)
    if values.dtype == np.float64 and len(values) >= _FEWEST_FOR_ARROW:
        # pyarrow, if installed, finds the digits much sooner. It would drop the point of a whole number.
        with suppress(ImportError):
            import pyarrow

            left = values == np.rint(values)
            cells[~left] = pyarrow.array(values[~left]).cast(pyarrow.string()).to_numpy(zero_copy_only=False)
    cells[left] = list(map(repr, values[left].tolist()))
    return cells


def _date_unit(record: Record) -> str | None:
    """The coarsest unit that loses nothing, or None if the times are not dates."""
    times = record.times
    if times is None or times.dtype.kind != "M":
        return None
    units = ("s", "ms") if record.zone else ("D", "s", "ms")
    return next((unit for unit in units if (times.astype(f"datetime64[{unit}]") == times).all()), "us")


def _time_cells(record: Record, series: np.ndarray, steps: np.ndarray, unit: str | None) -> list[str]:
    times = steps if record.times is None else record.times[series, steps]
    if unit is None:
        return _number_cells(times)
    clock = on_the_clock(times, record.zone)
    # Spreadsheets read a date with a space before its time, but not with a T.
    cells = [cell.replace("T", " ") for cell in clock.astype(f"datetime64[{unit}]").astype(str).tolist()]
    if record.zone is None:
        return cells
    minutes = ((clock - times) // np.timedelta64(1, "m")).tolist()
    offsets = {m: f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in set(minutes)}
    return [cell + offsets[offset] for cell, offset in zip(cells, minutes, strict=True)]
