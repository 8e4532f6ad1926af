"""The columns in use of one file, before their cells are interpreted."""

from dataclasses import dataclass, field, replace

import numpy as np

from torchest.errors import InputError
from torchest.runner.data.wording import quoted

TEXT = np.dtypes.StringDType()


@dataclass(frozen=True)
class Column:
    name: str
    cells: np.ndarray  # (rows,) TEXT without surrounding spaces, or the numbers or dates of an array file
    rows: np.ndarray  # (rows,) row numbers as an editor shows them
    source: str
    place: str  # such as "column 3 ('flow')"
    stored: np.ndarray | None = None  # (rows,) which cells a workbook stores as numbers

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
    columns: dict[str, list[Column]]  # under the keys y, u, time, id and channel
    notes: list[str] = field(default_factory=list)
    delimiter: str | None = None

    def __getitem__(self, key: str) -> list[Column]:
        return self.columns.get(key, [])
