"""What each row under the header is: data, a comment, an empty row, or a fault."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from openpyxl.utils import get_column_letter

from torchest.errors import InputError
from torchest.io.config import NUMBER_KEYS, DataConfig, as_list, requested_names, row_range
from torchest.io.formats.splitting import SPACED_CELLS
from torchest.io.limits import check_values
from torchest.io.tables.cells import VALUES, Kind, Row, extent, gap_spellings, is_comment, kind_of
from torchest.io.tables.columns import display_name, may_be_empty, select_columns
from torchest.io.tables.layout import TableLayout
from torchest.io.tables.survey import MOST_FOOTER_ROWS
from torchest.io.tables.table import Column, Table
from torchest.io.wording import counted, quoted

_REMARK = re.compile(r"note|comment|remark|event|mark|flag|annot|messag|bemerk|komment", re.I)
_TOTALS = ("total", "totals", "grand total", "subtotal", "summe", "gesamt", "合计", "总计")
_STATISTICS = ("sum", "mean", "average", "avg", "median", "min", "max", "std", "stdev", "count", "mittelwert")
CAPTIONS = frozenset(
    spelling + end
    for word in _TOTALS + _STATISTICS
    for spelling in (word, word.capitalize(), word.title(), word.upper())
    for end in ("", ":")
)


class Body:
    """`delimiter` is None for a worksheet, whose rows may end early without any cell being out of place."""

    def __init__(self, layout: TableLayout, config: DataConfig, source: str, delimiter: str | None) -> None:
        self.layout, self.config, self.source, self.delimiter = layout, config, source, delimiter
        self.selection = selection = select_columns(layout.headings, config, source, layout.mismatch)
        self.width = len(layout.headings)
        positions = selection.positions
        labels = positions.get("id", []) + positions.get("channel", [])
        measured = [position for key in NUMBER_KEYS for position in positions.get(key, [])]
        self.first_is_label = 0 in labels
        self.labels_and_values = labels + measured
        # Where only readings are logged, a step with no measurement looks just like an empty row.
        self.empty_may_be_gap = delimiter not in SPACED_CELLS and all(
            position in measured or (position not in selection.used and may_be_empty(heading))
            for position, heading in enumerate(layout.headings)
        )
        self.keeps_empty = config.empty_rows == "gaps" and positions.keys() <= set(NUMBER_KEYS)
        self._valued = [i for i, heading in enumerate(layout.headings) if heading.kind in VALUES]
        self.fewest_cells = 0 if delimiter is None else max(self._valued + selection.used) + 1
        # Marks of a gap that go by column, or are numbers, are applied later.
        shared = [] if isinstance(config.missing, Mapping) else as_list(config.missing)
        self.marks = [mark for mark in shared if isinstance(mark, str) and kind_of(mark) is Kind.TEXT]
        self._gaps = gap_spellings(config)
        first_row, self.last_row = row_range(config)
        self.first_row = max(first_row, layout.first_row)
        # Rows that are harmless at the end of the file, pending until it is known whether data follow.
        self.pending: list[Row] = []
        self._has_begun, self._rows, self._widest = False, 0, max(map(len, self.layout.sample))
        self._counts: Counter[tuple[str, str]] = Counter()
        self._first_rows: dict[tuple[str, str], int] = {}

    def take(self, row: Row) -> list[Row]:
        """The rows that this one shows to be data, with a cell for every column."""
        if self._is_skipped(row):
            return []
        number, cells = row
        if not extent(cells):
            self._hold_empty(row)
            return []
        kinds = (kind_of(cells[i], self._gaps) for i in self._valued if i < len(cells))
        if self.delimiter in SPACED_CELLS and 0 in self._valued and all(kind is Kind.TEXT for kind in kinds):
            cells = [" ".join(cells)]  # The words of a remark are no cells.
        if len(cells) < self.fewest_cells and self.config.short_rows != "gaps":
            self.pending.append((number, cells))
            if len(self.pending) > MOST_FOOTER_ROWS:
                raise self._refusal(self.pending[0])
            return []
        return [*self.resume(len(cells)), self._fitted((number, cells))]

    def resume(self, cells: int) -> list[Row]:
        """A row of data with so many cells follows, so the pending rows are gaps or faults."""
        pending, self.pending, self._has_begun = self.pending, [], True
        self._widest = max(self._widest, cells)
        for row in pending:
            if not self.keeps_empty or extent(row[1]):
                raise self._refusal(row)
        return [(number, [""] * self.width) for number, _ in pending]

    def count(self, rows: int) -> None:
        self._rows += rows
        subject = f"The first {self._rows:,} rows of {self.source}"
        check_values(self._rows * len(self.selection.used), subject, self.config)

    def finish(self) -> None:
        self._skip_footer([row for row in self.pending if extent(row[1])])
        if not self._rows:
            keys = "data.rows" if self.config.rows else "data.header and data.delimiter"
            raise InputError(f"{self.source} has no rows of numbers. Check {keys}.")
        measured = len(self.selection.positions.get("y", []))
        if not self.layout.names and not as_list(self.config.y) and measured > max(2, self._rows):
            raise InputError(
                f"{self.source} has {counted(self._rows, 'row')} of {self.width:,} columns. If time runs "
                "along the columns, save it with a row for each step. Otherwise name the measured columns "
                "with data.y=[...]."
            )
        # A name without cells may be anywhere in the header, unless it is for remarks at the end.
        names = [heading.name for heading in self.layout.headings]
        is_plain = all(re.search(r"\w", name) for name in names)
        surplus = [name for name in names[self._widest :] if name and not (is_plain and _REMARK.search(name))]
        if surplus and requested_names(self.config) and self.config.short_rows != "gaps":
            raise InputError(
                f"{self.source} has {extent(names)} names, but no row has more than {self._widest} cells. "
                "If it is the last cells that are absent, set data.short_rows=gaps. Otherwise give the "
                "columns by number, as in data.y=2."
            )

    def table(
        self, rows: np.ndarray, cells: dict[int, np.ndarray], fields: dict[int, dict[str, Any]]
    ) -> Table:
        """`cells` and any further `fields` of a `Column` go by position."""
        headings = self.layout.headings

        def column(position: int) -> Column:
            name = headings[position].name
            label = get_column_letter(position + 1) if self.delimiter is None else position + 1
            place = f"column {label} ({quoted(name)})" if name else f"column {label}"
            own = {"number": position + 1, **fields.get(position, {})}
            return Column(display_name(headings, position), cells[position], rows, self.source, place, **own)

        notes = (
            self.layout.notes
            + self.selection.notes
            + [
                f"{sentence.format(counted(self._counts[sentence, noun], noun))} (from row {first})."
                for (sentence, noun), first in self._first_rows.items()
            ]
        )
        columns = {key: list(map(column, found)) for key, found in self.selection.positions.items()}
        return Table(self.source, columns, self.config, headings, notes, self.delimiter)

    def _note(self, sentence: str, noun: str, number: int) -> None:
        self._counts[sentence, noun] += 1
        self._first_rows.setdefault((sentence, noun), number)

    def _is_skipped(self, row: Row) -> bool:
        number, cells = row
        is_label = self.first_is_label and len(cells) == self.width and cells[0].strip()[1:2].isalnum()
        if cells and is_comment(cells[0]) and not is_label:
            self._note("Skipped {}", "comment", number)
        elif self.layout.tag and extent(cells) and cells[0].strip() != self.layout.tag:
            self._note("Skipped {} of other kinds", "row", number)
        elif [cell.strip() for cell in cells[: extent(cells)]] in self.layout.names:
            self._note("Skipped {}", "repeated header", number)
        elif self._is_summary(cells):
            self._note("Skipped {} of totals or statistics", "row", number)
        else:
            return False
        return True

    def _is_summary(self, cells: list[str]) -> bool:
        """Whether the row opens with a word such as Total, in a column where that is no label or value."""
        position = next((i for i, cell in enumerate(cells[: self.width]) if cell.strip()), None)
        if position is None or position in self.labels_and_values or cells[position].strip() not in CAPTIONS:
            return False
        # In a column of words, "mean" or "max" may well describe a measurement.
        is_among_words = self.layout.headings[position].kind is Kind.TEXT
        return not is_among_words or cells[position].strip().rstrip(":").lower() in _TOTALS

    def _hold_empty(self, row: Row) -> None:
        pending = self.pending
        has_cells = self.delimiter is None or self.width == 1 or len(row[1]) >= self.width
        is_open = self.config.empty_rows is None and self.empty_may_be_gap and has_cells and self._has_begun
        if self.keeps_empty:
            check_values(len(pending) * self.width, f"The empty rows of {self.source}", self.config)
            pending.append(row)
        elif is_open and not pending:
            pending.append(row)
        elif not is_open:
            self._note("Skipped {}", "empty row", row[0])

    def _skip_footer(self, rows: list[Row]) -> None:
        """Closing remarks may follow the data, and one row that a logger left unfinished."""
        for index, (number, cells) in enumerate(rows):
            is_remark = not any(kind_of(cell) in VALUES for cell in cells[: 1 + self.first_is_label])
            if not is_remark and (index or self.config.short_rows == "error"):
                raise self._refusal(rows[0])
            self._note("Skipped {} at the end", "incomplete row", number)

    def _fitted(self, row: Row) -> Row:
        number, cells = row
        extra = next((cell.strip() for cell in cells[self.width :] if cell.strip()), None)
        if extra and self.delimiter is not None and not is_comment(extra):
            raise InputError(
                f"{self.source}, row {number} has {len(cells)} cells, but the table has "
                f"{counted(self.width, 'column')}; the first extra cell is {quoted(extra)}. "
                "A cell that holds the delimiter, as with a decimal comma, needs quotes. "
                "Otherwise check data.delimiter and data.header."
            )
        if len(cells) < self.fewest_cells:
            self._note("Filled {} with gaps", "short row", number)
        return number, cells[: self.width] + [""] * (self.width - len(cells))

    def _refusal(self, row: Row) -> InputError:
        number, cells = row
        if not extent(cells):
            return InputError(
                f"{self.source}, row {number} is empty, and no time column says whether it is a step without "
                "measurements. Set data.empty_rows=gaps if it is, or data.empty_rows=skip if it is spacing."
            )
        return InputError(
            f"{self.source}, row {number} has {counted(len(cells), 'cell')}, but the table has {self.width} "
            "columns. If it is the last cells that are absent, set data.short_rows=gaps."
        )
