"""Gathering the columns in use from the rows of a text file or a worksheet."""

from collections.abc import Callable, Iterable
from datetime import tzinfo
from itertools import islice
from typing import NamedTuple

import numpy as np
from openpyxl.utils import get_column_letter

from torchest.errors import InputError
from torchest.io.config import DataConfig, as_list
from torchest.io.limits import check_values
from torchest.io.tables.body import Body
from torchest.io.tables.cells import StoredNumber
from torchest.io.tables.columns import display_name, select_columns
from torchest.io.tables.layout import Row, TableLayout
from torchest.io.tables.table import TEXT, Column, Table
from torchest.io.wording import counted, quoted

# Few enough that Python's garbage collector, which counts live lists and tuples, stays idle.
_ROWS_PER_CHUNK = 256


class Gathered(NamedTuple):
    rows: np.ndarray  # their numbers
    cells: dict[int, np.ndarray]  # of each column in use
    notes: list[str]
    zone: tzinfo | None = None  # of dates that are already parsed


def collect_table(
    rows: Iterable[Row],
    layout: TableLayout,
    config: DataConfig,
    source: str,
    *,
    delimiter: str | None,
    report: Callable[[], None],
    in_bulk: Callable[[Body], Gathered | None] = lambda body: None,
) -> Table:
    """`delimiter` is None for a worksheet. `report` is called after each chunk of rows.

    `in_bulk` is a quicker way to the same cells, which may decline.
    """
    selection = select_columns(layout.headings, config, source)
    if config.transpose:
        raise InputError(f"data.transpose applies to array files. Save {source} with a row for each step.")
    body = Body(layout, selection, config, source, delimiter)
    stored: dict[int, list[bool]] = {position: [] for position in selection.used if delimiter is None}
    numbers, cells, notes, zone = in_bulk(body) or _row_by_row(rows, body, stored, report)
    measured = len(selection.positions.get("y", []))
    if not layout.header_row and not as_list(config.y) and measured > max(2, len(numbers)):
        raise InputError(
            f"{source} has {counted(len(numbers), 'row')} of {len(layout.headings):,} columns. If time runs "
            "along the columns, save it with a row for each step. Otherwise name the "
            "measured columns with data.y=[...]."
        )

    def column(position: int) -> Column:
        name = layout.headings[position].name
        label = get_column_letter(position + 1) if delimiter is None else position + 1
        return Column(
            display_name(layout.headings, position),
            cells[position],
            numbers,
            source,
            f"column {label} ({quoted(name)})" if name else f"column {label}",
            np.array(stored[position]) if stored else None,
            position + 1,
            zone if cells[position].dtype.kind == "M" else None,
        )

    columns = {key: [column(position) for position in found] for key, found in selection.positions.items()}
    return Table(source, columns, config, body.names, layout.notes + selection.notes + notes, delimiter)


def _row_by_row(
    rows: Iterable[Row], body: Body, stored: dict[int, list[bool]], report: Callable[[], None]
) -> Gathered:
    number_parts: list[np.ndarray] = []
    parts: dict[int, list[np.ndarray]] = {position: [] for position in body.selection.used}
    data_rows, count = body.data_rows(rows), 0
    while chunk := list(islice(data_rows, _ROWS_PER_CHUNK)):
        count += len(chunk)
        check_values(count * len(parts), f"The first {count:,} rows of {body.source}", body.config)
        number_parts.append(np.array([number for number, _ in chunk]))
        for position, found in parts.items():
            cells = [row[position] for _, row in chunk]
            found.append(np.array([cell.strip() for cell in cells], dtype=TEXT))
            if stored:
                stored[position] += [isinstance(cell, StoredNumber) for cell in cells]
        report()
    if not count:
        keys = "data.rows" if body.config.rows else "data.header and data.delimiter"
        raise InputError(f"{body.source} has no rows of numbers. Check {keys}.")
    columns = {position: np.concatenate(parts.pop(position)) for position in list(parts)}
    return Gathered(np.concatenate(number_parts), columns, body.notes())
