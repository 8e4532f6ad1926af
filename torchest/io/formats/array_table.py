"""The arrays of an .npy, .npz, .mat or HDF5 file as the columns of a table."""

from typing import Any

import numpy as np

from torchest.errors import InputError
from torchest.io.config import DataConfig, as_list, requested_columns
from torchest.io.files import File
from torchest.io.formats.arrays import ArrayStore
from torchest.io.tables.cells import Kind
from torchest.io.tables.columns import Heading, counts_up, needs_default_y
from torchest.io.tables.table import TEXT, Column, Table
from torchest.io.wording import counted, quoted

_Named = tuple[str, np.ndarray]  # a column's name, and its values (series, T)


def read_array_table(file: File, config: DataConfig) -> Table:
    store = ArrayStore(file, config.max_values)
    found: dict[str, list[_Named]] = {}
    for key, wanted in requested_columns(config):
        found.setdefault(key, []).extend(_requested(store, key, wanted, config))
    names = [name for key, columns in found.items() if key != "sigma" for name, _ in columns]
    names += dict(found.get("sigma", []))  # One accuracy may serve two axes.
    if repeated := next((name for name in names if names.count(name) > 1), None):
        raise InputError(
            f"{file.name}: {quoted(repeated)} is named twice among data.y, data.u and the other keys."
        )
    if needs_default_y(config):
        only = store.only_key()
        found["y"] = [] if only is None else [c for c in _columns(store, only, config) if c[0] not in names]
        if len(found["y"]) > 1 and "time" not in found and _may_be_time(found["y"][0][1]):
            raise InputError(
                f"{file.name}: {quoted(found['y'][0][0])} rises like a time or an index. Set data.time=1 "
                "if it is the time, or name the measured columns with data.y=[...]."
            )
        if not found["y"]:
            raise InputError(
                f"Name the measured arrays of {file.name} with data.y=[...]. {store.inventory()}"
            )
    for key in ("time", "id", "channel"):
        if len(found.get(key, [])) > len(as_list(getattr(config, key))):
            raise InputError(
                f"data.{key} must be one column of {file.name}, such as {quoted(found[key][0][0])}."
            )
    if len(found.get("geodetic", [])) > 3:
        raise InputError(
            f"data.geodetic must be two or three columns of {file.name}, such as pos.1 and pos.2."
        )
    return _table(found, store, config)


def _may_be_time(values: np.ndarray) -> bool:
    return values.shape[1] > 2 and values.dtype.kind in "iuf" and counts_up(values[0, :20].tolist())


def _requested(store: ArrayStore, key: str, wanted: Any, config: DataConfig) -> list[_Named]:
    text = str(wanted)
    if (whole := store.find(text)) is not None:
        return _columns(store, whole, config)
    parent, _, number = text.rpartition(".")
    array = store.find(parent) if parent else store.only_key()
    if array is None or not number.isdecimal():
        raise InputError(f"data.{key}: {store.name} has no array {quoted(text)}. {store.inventory()}")
    columns = _columns(store, array, config)
    if not 1 <= int(number) <= len(columns):
        raise InputError(
            f"data.{key}: {quoted(array or store.name)} has {counted(len(columns), 'column')}, "
            f"counted from 1, so there is no column {number}."
        )
    return [columns[int(number) - 1]]


def _columns(store: ArrayStore, key: str, config: DataConfig) -> list[_Named]:
    array = store.array(key)
    subject = f"{store.name}: {quoted(key) if key else 'the array'} has shape {array.shape}"
    if not array.size or array.ndim > 3:
        raise InputError(f"{subject}, but must be (steps,), (steps, columns) or (series, steps, columns).")
    if array.dtype.kind not in "biufMmUST":
        raise InputError(f"{subject} and holds {array.dtype} values, which are not numbers, dates or labels.")
    is_vector = array.ndim < 2 or (array.ndim == 2 and 1 in array.shape and config.transpose is not False)
    if is_vector:
        array = array.reshape(-1, 1)
    elif config.transpose:
        array = array.swapaxes(-1, -2)
    elif config.transpose is None and array.shape[-1] > array.shape[-2]:
        raise InputError(
            f"{subject}: more columns than steps. Set data.transpose=true if time runs along the columns, "
            "or data.transpose=false if it runs down the rows."
        )
    array = array.reshape(-1, *array.shape[-2:])
    if key and array.shape[-1] == 1:
        return [(key, array[..., 0])]
    return [(f"{key}.{i + 1}" if key else f"column {i + 1}", array[..., i]) for i in range(array.shape[-1])]


def _table(found: dict[str, list[_Named]], store: ArrayStore, config: DataConfig) -> Table:
    source, measured = store.name, found.get("geodetic", []) + found.get("y", []) or found["u"]
    first_name, first = measured[0]
    series, steps = max(len(values) for _, values in measured), first.shape[1]
    rows = np.tile(np.arange(1, steps + 1), series)

    def column(name: str, values: np.ndarray) -> Column:
        if values.shape not in ((1, steps), (series, steps)):
            raise InputError(
                f"{source}: {quoted(name)} has {len(values)} series of {values.shape[1]:,} steps, but "
                f"{quoted(first_name)} has {series} of {steps:,}. Name arrays of the same length."
            )
        cells = np.broadcast_to(values, (series, steps)).ravel()
        if cells.dtype.kind == "S":
            cells = np.strings.decode(cells, "utf-8", "replace")
        if cells.dtype.kind in "UT":
            cells = np.strings.strip(cells.astype(TEXT))
        return Column(name, cells, rows, source, quoted(name))

    columns = {key: [column(*named) for named in arrays] for key, arrays in found.items()}
    table = Table(source, columns, config, [Heading(key, Kind.NUMBER) for key in store.keys])
    if series > 1:
        if "id" in found:
            raise InputError(
                f"data.id cannot be used with {source}, whose first axis already holds the series."
            )
        numbers = np.repeat(np.arange(1, series + 1), steps)
        table.columns["id"] = [Column("series", numbers, rows, source, "the first axis")]
    return table
