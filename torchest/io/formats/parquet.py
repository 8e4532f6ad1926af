"""Reading the columns in use of a Parquet file."""

from dataclasses import replace
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd

from torchest.errors import InputError
from torchest.io.config import DataConfig
from torchest.io.extras import extra
from torchest.io.files import File, reading
from torchest.io.limits import check_values
from torchest.io.tables.cells import Kind
from torchest.io.tables.columns import Heading
from torchest.io.tables.table import TEXT, Table
from torchest.io.tables.typed import Cells, typed_heading, typed_table
from torchest.io.wording import quoted

_UNNAMED_INDEX = "__index_level_"


def read_parquet(file: File, config: DataConfig) -> Table:
    parquet = extra("pyarrow.parquet", f"{file.name} is a Parquet file, which")
    with reading(file.name):
        return _ParquetReader(parquet, file, config).table()


class _ParquetReader:
    def __init__(self, parquet: Any, file: File, config: DataConfig) -> None:
        self.arrow, self.file, self.config = extra("pyarrow", file.name), file, config
        self.source = parquet.ParquetFile(self.arrow.BufferReader(file.content))
        metadata = self.source.metadata
        # Only the row groups' totals are used: on a damaged column's metadata, pyarrow ends the process.
        groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
        self.count = sum(group.num_rows for group in groups)
        if self.count <= 0:
            raise InputError(f"{file.name} has no rows.")
        check_values(self.count, f"One column of {file.name}", config)
        self.size = max(1, sum(group.total_byte_size for group in groups))
        file.budget.check(self.size, f"{file.name}, unpacked,")
        self.leaves = [metadata.schema.column(i) for i in range(metadata.num_columns)]
        # Text stays a dictionary until its full size is known.
        texts = [leaf.path for leaf in self.leaves if leaf.physical_type == "BYTE_ARRAY"]
        self.packed = parquet.ParquetFile(self.arrow.BufferReader(file.content), read_dictionary=texts)
        # pandas keeps an index that counts in equal steps as its start and step alone.
        indices = (self.source.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        self.ranges = [index for index in indices if isinstance(index, dict) and index.get("name")]

    def table(self) -> Table:
        headings = [self._heading(position) for position in range(len(self.leaves))]
        headings += [Heading(str(index["name"]), Kind.NUMBER, True, True) for index in self.ranges]
        return typed_table(headings, self._load, np.arange(1, self.count + 1), self.config, self.file.name)

    def _heading(self, position: int) -> Heading:
        leaf = self.leaves[position]
        is_flat = not leaf.max_repetition_level
        is_light = "BYTE_ARRAY" not in leaf.physical_type or leaf.logical_type.type in ("DECIMAL", "FLOAT16")
        if is_flat and is_light:
            first = next(self.source.iter_batches(20, columns=[leaf.path]))
            heading = typed_heading(leaf.path, self._cells(self.arrow.table(first), leaf.path)[0])
        else:
            heading = Heading(leaf.path, Kind.TEXT)
        is_index = leaf.path.startswith(_UNNAMED_INDEX)
        return replace(heading, name="index", is_remark=True) if is_index else heading

    def _load(self, position: int) -> Cells:
        if position >= len(self.leaves):
            index = self.ranges[position - len(self.leaves)]
            return index["start"] + index["step"] * np.arange(self.count), None
        leaf = self.leaves[position]
        if leaf.max_repetition_level:
            raise InputError(
                f"{self.file.name}: {quoted(leaf.path)} holds lists. Save one value in each cell."
            )
        budget, subject = self.file.budget, f"{self.file.name}, unpacked,"
        budget.spend(self.count * max(8, leaf.length or 0), subject)
        try:
            return self._cells(self.packed.read(columns=[leaf.path]), leaf.path)
        except OSError as error:
            if "Not yet implemented" not in str(error):
                raise
        # Delta-coded text cannot be a dictionary. Each cell may repeat the last, so they count as they come.
        batches = []
        for batch in self.source.iter_batches(1 + budget.left // self.size, columns=[leaf.path]):
            budget.spend(batch.nbytes, subject)
            batches.append(batch)
        return self._cells(self.arrow.Table.from_batches(batches), leaf.path)

    def _cells(self, table: Any, name: str) -> Cells:
        arrow, types = self.arrow, self.arrow.types
        while types.is_struct(table.schema[0].type):
            table = table.flatten()
        column = table[name]
        if types.is_dictionary(column.type):
            if not types.is_primitive(column.type.value_type):
                length = extra("pyarrow.compute", name).binary_length
                size = sum(
                    length(part.dictionary).take(part.indices).sum().as_py() or 0 for part in column.chunks
                )
                self.file.budget.spend(size, f"{self.file.name}, unpacked,")
            column = column.cast(column.type.value_type)
        kind = column.type
        if types.is_timestamp(kind) or types.is_date(kind) or types.is_duration(kind):
            zone: tzinfo | None = pd.Timestamp(0, tz=kind.tz).tzinfo if getattr(kind, "tz", None) else None
            return column.to_numpy(), zone
        if types.is_boolean(kind) or types.is_null(kind):
            return column.cast(arrow.float64()).to_numpy(), None
        if types.is_floating(kind) or (types.is_integer(kind) and not column.null_count):
            return column.to_numpy(), None
        if types.is_integer(kind) and not (np.abs(values := column.to_numpy()) > 2**53).any():
            return values, None
        # Through their digits, decimals and long integers among gaps lose nothing.
        text = column.cast(arrow.string()).fill_null("")
        if types.is_decimal(kind):
            return np.array([float(cell or "nan") for cell in text.to_pylist()]), None
        return np.strings.strip(text.to_numpy().astype(TEXT)), None
