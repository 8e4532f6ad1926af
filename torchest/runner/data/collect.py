"""Gathering the columns in use from the rows of a text file or a worksheet."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import numpy as np
from openpyxl.utils import get_column_letter

from torchest.errors import InputError
from torchest.runner.data.cells import VALUES, Kind, StoredNumber, is_comment, kind_of
from torchest.runner.data.columns import Selection, display_name, select_columns
from torchest.runner.data.config import DataConfig
from torchest.runner.data.layout import Layout, Row
from torchest.runner.data.limits import check_values
from torchest.runner.data.splitting import SPACED_CELLS
from torchest.runner.data.table import TEXT, Column, Table
from torchest.runner.data.wording import counted, quoted

_CELLS_PER_CHUNK = 20_000


def collect_table(
    rows: Iterable[Row],
    layout: Layout,
    config: DataConfig,
    source: str,
    *,
    delimiter: str | None,
    report: Callable[[], None],
) -> Table:
    """`delimiter` is None for a worksheet. `report` is called after each chunk of rows."""
    selection = select_columns(layout.headings, config, source)
    body = _Body(layout, selection, config, source, delimiter)
    used = selection.used
    number_parts: list[np.ndarray] = []
    cell_parts: dict[int, list[np.ndarray]] = {position: [] for position in used}
    stored_parts: dict[int, list[bool]] = {position: [] for position in used}
    data_rows, count = body.data_rows(rows), 0
    while chunk := list(islice(data_rows, 1 + _CELLS_PER_CHUNK // len(layout.headings))):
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


class _Body:
    """Decides what each row under the header is: data, a comment, an empty row, or a fault."""

    def __init__(
        self, layout: Layout, selection: Selection, config: DataConfig, source: str, delimiter: str | None
    ) -> None:
        self.layout, self.config, self.source, self.delimiter = layout, config, source, delimiter
        self.width = len(layout.headings)
        self.names = [heading.name for heading in layout.headings]
        positions = selection.positions
        self.first_is_label = 0 in positions.get("id", []) + positions.get("channel", [])
        measured = positions["y"] + positions.get("u", [])
        # Where nothing else is logged, a step with no measurement looks just like an empty row.
        self.empty_may_be_gap = all(
            position in measured or heading.kind is Kind.GAP
            for position, heading in enumerate(layout.headings)
        )
        valued = [position for position, heading in enumerate(layout.headings) if heading.kind in VALUES]
        self.fewest_cells = max(valued + selection.used) + 1
        self.timed = "time" in positions
        self.repairs: dict[str, list[int]] = {}

    def data_rows(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Rows with a cell for every column."""
        width, first_row, first_name = self.width, self.layout.first_row, self.names[0] or None
        held: list[Row] = []  # empty or short rows, which are harmless only at the end of the file
        previous = None
        for row in rows:
            number, cells = row
            if number < first_row:
                continue
            first = cells[0].lstrip() if len(cells) == width else ""
            if not first or first[0] == "#" or first == first_name:
                if self._is_skipped(row):
                    continue
                if self._is_empty(cells) or self._is_short(cells):
                    if (
                        self.config.empty_rows == "gaps"
                        or not held
                        or not self._is_empty(cells)
                        or len(held) < 3
                    ):
                        held.append(row)
                    else:
                        self._note("Skipped {}", "empty row", number)
                    continue
                row = self._fitted(row)
            if held:
                yield from self._settle(held, previous)
                held = []
            previous = number
            yield row
        yield from self._settle_end(held, previous)

    def notes(self) -> list[str]:
        notes = []
        for repair, (count, first) in self.repairs.items():
            sentence, noun = repair.split("|")
            notes.append(f"{sentence.format(counted(count, noun))} (from row {first}).")
        return notes

    def _note(self, sentence: str, noun: str, number: int) -> None:
        tally = self.repairs.setdefault(f"{sentence}|{noun}", [0, number])
        tally[:] = tally[0] + 1, min(tally[1], number)

    def _is_skipped(self, row: Row) -> bool:
        number, cells = row
        is_label = self.first_is_label and len(cells) == self.width and cells[0].strip()[1:2].isalnum()
        if cells and is_comment(cells[0]) and not is_label:
            self._note("Skipped {}", "comment", number)
            return True
        if self.layout.header_row and [cell.strip() for cell in cells[: self.width]] == self.names:
            self._note("Skipped {}", "repeated header", number)
            return True
        return False

    @staticmethod
    def _is_empty(cells: list[str]) -> bool:
        return not "".join(cells).strip()

    def _is_short(self, cells: list[str]) -> bool:
        return self.delimiter is not None and len(cells) < self.fewest_cells

    def _fitted(self, row: Row) -> Row:
        number, cells = row
        extra = [cell.strip() for cell in cells[self.width :] if cell.strip()]
        # A worksheet's cells cannot shift, so remarks beside the table do no harm.
        if extra and self.delimiter is not None and not is_comment(extra[0]):
            raise InputError(
                f"{self.source}, row {number} has {len(cells)} cells, but the table has "
                f"{counted(self.width, 'column')}; the first extra one is {quoted(extra[0])}. A cell that holds "
                "the delimiter, as a decimal comma may, needs quotes. Else check data.delimiter and data.header."
            )
        return number, cells[: self.width] + [""] * (self.width - len(cells))

    def _settle(self, held: list[Row], previous: int | None) -> Iterator[Row]:
        """Empty and short rows that more data follow."""
        for number, cells in held:
            if not self._is_empty(cells):
                yield self._padded(number, cells)
            elif self._is_gap(number, cells, is_first=previous is None):
                yield number, [""] * self.width
            else:
                self._note("Skipped {}", "empty row", number)

    def _settle_end(self, held: list[Row], previous: int | None) -> Iterator[Row]:
        filled = [row for row in held if not self._is_empty(row[1])]
        footer = 0
        while footer < len(filled) and all(
            kind_of(cell) not in VALUES for cell in filled[-1 - footer][1][:1]
        ):
            footer += 1
        if self.config.short_rows == "gaps":
            footer = footer if not self.first_is_label else 0
        elif len(filled) == 1 and self.config.short_rows is None:
            footer = 1  # A logger that is switched off leaves its last row unfinished.
        elif self.config.short_rows == "error" or self.first_is_label:
            footer = 0
        kept = filled[: len(filled) - footer]
        if kept:
            yield from self._settle([row for row in held if row[0] <= kept[-1][0]], previous)
        for number, _ in filled[len(kept) :]:
            self._note("Skipped {} at the end", "incomplete row", number)

    def _padded(self, number: int, cells: list[str]) -> Row:
        if self.config.short_rows != "gaps":
            raise InputError(
                f"{self.source}, row {number} has {counted(len(cells), 'cell')}, but the table has {self.width} "
                "columns. If it is the last cells that are absent, set data.short_rows=gaps."
            )
        self._note("Filled {} with gaps", "short row", number)
        return self._fitted((number, cells))

    def _is_gap(self, number: int, cells: list[str], *, is_first: bool) -> bool:
        if self.config.empty_rows is not None:
            return self.config.empty_rows == "gaps" and not self.timed
        has_cells = self.delimiter is None or self.width == 1 or len(cells) >= self.width
        if is_first or not has_cells or not self.empty_may_be_gap or self.delimiter in SPACED_CELLS:
            return False
        raise InputError(
            f"{self.source}, row {number} is empty, and no time column says whether it is a step without "
            "measurements. Set data.empty_rows=gaps if it is, or data.empty_rows=skip if it is only spacing."
        )
