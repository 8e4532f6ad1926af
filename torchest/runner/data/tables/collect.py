"""Gathering the columns in use from the rows of a text file or a worksheet."""

from collections.abc import Callable, Iterable
from itertools import islice

import numpy as np
from openpyxl.utils import get_column_letter

from torchest.errors import InputError
from torchest.runner.data.config import DataConfig, as_list
from torchest.runner.data.limits import check_values
from torchest.runner.data.tables.body import Body
from torchest.runner.data.tables.cells import StoredNumber
from torchest.runner.data.tables.columns import display_name, select_columns
from torchest.runner.data.tables.layout import Row, TableLayout
from torchest.runner.data.tables.table import TEXT, Column, Table
from torchest.runner.data.wording import counted, quoted

# Few enough that Python's garbage collector, which counts live lists and tuples, stays idle.
_ROWS_PER_CHUNK = 256


def collect_table(
    rows: Iterable[Row],
    layout: TableLayout,
    config: DataConfig,
    source: str,
    *,
    delimiter: str | None,
    report: Callable[[], None],
) -> Table:
    """`delimiter` is None for a worksheet. `report` is called after each chunk of rows."""
    selection = select_columns(layout.headings, config, source)
    if config.transpose:
        raise InputError(f"data.transpose applies to array files. Save {source} with a row for each step.")
    body = Body(layout, selection, config, source, delimiter)
    used = selection.used
    number_parts: list[np.ndarray] = []
    cell_parts: dict[int, list[np.ndarray]] = {position: [] for position in used}
    stored_parts: dict[int, list[bool]] = {position: [] for position in used}
    data_rows, count = body.data_rows(rows), 0
    while chunk := list(islice(data_rows, _ROWS_PER_CHUNK)):
        count += len(chunk)
        check_values(count * len(used), f"The first {count:,} rows of {source}", config)
        number_parts.append(np.array([number for number, _ in chunk]))
        for position in used:
            cells = [row[position] for _, row in chunk]
            cell_parts[position].append(np.array([cell.strip() for cell in cells], dtype=TEXT))
            if delimiter is None:
                stored_parts[position] += [isinstance(cell, StoredNumber) for cell in cells]
        report()
    if not count:
        raise InputError(f"{source} has no rows of numbers. Check data.header and data.delimiter.")
    if not layout.header_row and not as_list(config.y) and len(selection.positions["y"]) > max(2, count):
        raise InputError(
            f"{source} has {counted(count, 'row')} of {len(layout.headings):,} columns. If time runs "
            "along the columns, save it with a row for each step. Otherwise name the "
            "measured columns with data.y=[...]."
        )
    numbers = np.concatenate(number_parts)

    def column(position: int) -> Column:
        name = layout.headings[position].name
        label = get_column_letter(position + 1) if delimiter is None else position + 1
        place = f"column {label} ({quoted(name)})" if name else f"column {label}"
        stored = np.array(stored_parts[position]) if delimiter is None else None
        cells = np.concatenate(cell_parts.pop(position))
        return Column(display_name(layout.headings, position), cells, numbers, source, place, stored)

    columns = {key: [column(position) for position in found] for key, found in selection.positions.items()}
    return Table(source, columns, layout.notes + selection.notes + body.notes(), delimiter)
