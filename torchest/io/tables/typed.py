"""A table from a format whose columns have names and types of their own."""

from collections.abc import Callable
from datetime import tzinfo

import numpy as np

from torchest.errors import InputError
from torchest.io.config import DataConfig
from torchest.io.limits import check_values
from torchest.io.tables.cells import Kind
from torchest.io.tables.columns import Heading, counts_up, display_name, falls, select_columns
from torchest.io.tables.table import Column, Table
from torchest.io.wording import quoted

Cells = tuple[np.ndarray, tzinfo | None]  # with the zone of dates, which are then in UTC


def typed_heading(name: str, cells: np.ndarray) -> Heading:
    """From the first cells of a column."""
    if cells.dtype.kind not in "biufMm":
        return Heading(name, Kind.TEXT)
    values = cells[:20].astype(np.float64).tolist()
    kind = Kind.DATE if cells.dtype.kind in "Mm" else Kind.NUMBER
    return Heading(name, kind, counts_up(values), falls=falls(values))


def typed_table(
    headings: list[Heading], load: Callable[[int], Cells], rows: np.ndarray, config: DataConfig, source: str
) -> Table:
    """`load` is asked only for the positions in use."""
    selection = select_columns(headings, config, source)
    check_values(len(rows) * len(selection.used), f"The {len(rows):,} rows of {source}", config)

    def column(position: int) -> Column:
        name, (cells, zone) = display_name(headings, position), load(position)
        if len(cells) != len(rows):
            raise InputError(f"{source} may be damaged: {quoted(name)} lacks rows that the others have.")
        return Column(name, cells, rows, source, f"column {quoted(name)}", number=position + 1, zone=zone)

    columns = {key: [column(position) for position in found] for key, found in selection.positions.items()}
    return Table(source, columns, config, headings, selection.notes)
