"""The columns in use of one file, before their cells are interpreted."""

from dataclasses import dataclass, field, replace
from datetime import tzinfo
from typing import Any

import numpy as np

from torchest.errors import InputError
from torchest.io.config import DataConfig
from torchest.io.tables.columns import Heading
from torchest.io.wording import quoted

TEXT = np.dtypes.StringDType()


@dataclass(frozen=True)
class Column:
    name: str
    cells: np.ndarray  # (rows,) TEXT without surrounding spaces, or numbers or dates
    rows: np.ndarray  # (rows,) row numbers as an editor shows them
    source: str
    place: str  # such as "column 3 ('flow')"
    stored: np.ndarray | None = None  # (rows,) which cells a workbook stores as numbers
    number: int | None = None  # its position in a table, from 1
    zone: tzinfo | None = None  # of stored dates, which are then in UTC
    missing: tuple[Any, ...] = ()  # its further marks of a gap
    from_1904: bool = False  # whether its workbook counts days from 1904

    @property
    def is_text(self) -> bool:
        return self.cells.dtype.kind == "T"

    def at(self, kept: np.ndarray) -> "Column":
        stored = None if self.stored is None else self.stored[kept]
        return replace(self, cells=self.cells[kept], rows=self.rows[kept], stored=stored)

    def error(self, index: int | np.integer, problem: str) -> InputError:
        """`problem` continues a sentence that begins with the cell's content."""
        cell = quoted(self.cells[index]) if self.cells[index] != "" else "the empty cell"
        return InputError(f"{self.source}, row {self.rows[index]}, {self.place}: {cell} {problem}")


@dataclass
class Table:
    source: str
    columns: dict[str, list[Column]]  # under the data.* keys that name them
    config: DataConfig  # with the keys that the file's format settles
    headings: list[Heading]  # of all its columns, in use or not
    notes: list[str] = field(default_factory=list)
    delimiter: str | None = None

    def __getitem__(self, key: str) -> list[Column]:
        return self.columns.get(key, [])

    def at(self, kept: np.ndarray) -> "Table":
        columns = {key: [column.at(kept) for column in found] for key, found in self.columns.items()}
        return replace(self, columns=columns)
