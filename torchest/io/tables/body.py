"""What each row under the header is: data, a comment, an empty row, or a fault."""

from collections import Counter
from collections.abc import Iterable, Iterator

from torchest.errors import InputError
from torchest.io.config import NUMBER_KEYS, DataConfig, row_range
from torchest.io.formats.splitting import SPACED_CELLS
from torchest.io.limits import check_values
from torchest.io.tables.cells import VALUES, Kind, is_comment, kind_of
from torchest.io.tables.columns import Selection
from torchest.io.tables.layout import Row, TableLayout
from torchest.io.wording import counted, quoted

_MOST_FOOTER_ROWS = 20
_TOTALS = ("total", "totals", "grand total", "subtotal", "summe", "gesamt", "合计", "总计")
_STATISTICS = ("sum", "mean", "average", "avg", "median", "min", "max", "std", "stdev", "count", "mittelwert")
_CAPTIONS = frozenset(
    spelling + end
    for word in _TOTALS + _STATISTICS
    for spelling in (word, word.capitalize(), word.title(), word.upper())
    for end in ("", ":")
)


class Body:
    """`delimiter` is None for a worksheet, whose rows may end early without any cell being out of place."""

    def __init__(
        self,
        layout: TableLayout,
        selection: Selection,
        config: DataConfig,
        source: str,
        delimiter: str | None,
    ) -> None:
        self.layout, self.config, self.source, self.delimiter = layout, config, source, delimiter
        self.selection = selection
        self.names = [heading.name for heading in layout.headings]
        self.width = len(self.names)
        positions = selection.positions
        labels = positions.get("id", []) + positions.get("channel", [])
        measured = [position for key in NUMBER_KEYS for position in positions.get(key, [])]
        self.first_is_label = 0 in labels
        self.labels_and_values = labels + measured
        # Where nothing else is logged, a step with no measurement looks just like an empty row.
        self.empty_may_be_gap = delimiter not in SPACED_CELLS and all(
            position in measured or heading.kind is Kind.GAP or heading.is_remark
            for position, heading in enumerate(layout.headings)
        )
        self.keeps_empty = config.empty_rows == "gaps" and positions.keys() <= set(NUMBER_KEYS)
        valued = [position for position, heading in enumerate(layout.headings) if heading.kind in VALUES]
        self.fewest_cells = 0 if delimiter is None else max(valued + selection.used) + 1
        self.unusual = {"", self.names[0], *_CAPTIONS}  # first cells that call for a closer look
        first_row, self.last_row = row_range(config)
        self.first_row = max(first_row, layout.first_row)
        self._counts: Counter[tuple[str, str]] = Counter()
        self._first_rows: dict[tuple[str, str], int] = {}

    def data_rows(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Rows with a cell for every column."""
        width, unusual, first_row, last_row = self.width, self.unusual, self.first_row, self.last_row
        # Rows that are harmless at the end of the file, pending until it is known whether data follow.
        pending: list[Row] = []
        has_begun = False
        for row in rows:
            number, cells = row
            if number < first_row:
                continue
            if number > last_row:
                break
            is_whole = len(cells) == width or (len(cells) == width + 1 and not cells[-1])
            first = cells[0].strip() if is_whole else ""
            if first in unusual or first[0] == "#":
                if self._is_skipped(row):
                    continue
                if _is_empty(cells):
                    self._hold_empty(row, pending, has_begun)
                    continue
                if len(cells) < self.fewest_cells and self.config.short_rows != "gaps":
                    pending.append(row)
                    if len(pending) > _MOST_FOOTER_ROWS:
                        raise self._refusal(pending[0])
                    continue
                row = self._fitted(row)
            if pending:
                yield from self._gaps(pending)
                pending = []
            has_begun = True
            yield row
        self._skip_footer([row for row in pending if not _is_empty(row[1])])

    def notes(self) -> list[str]:
        return [
            f"{sentence.format(counted(self._counts[sentence, noun], noun))} (from row {first})."
            for (sentence, noun), first in self._first_rows.items()
        ]

    def _note(self, sentence: str, noun: str, number: int) -> None:
        self._counts[sentence, noun] += 1
        self._first_rows.setdefault((sentence, noun), number)

    def _is_skipped(self, row: Row) -> bool:
        number, cells = row
        is_label = self.first_is_label and len(cells) == self.width and cells[0].strip()[1:2].isalnum()
        if cells and is_comment(cells[0]) and not is_label:
            self._note("Skipped {}", "comment", number)
            return True
        if self.layout.header_row and [cell.strip() for cell in cells[: self.width]] == self.names:
            self._note("Skipped {}", "repeated header", number)
            return True
        if self._is_summary(cells):
            self._note("Skipped {} of totals or statistics", "row", number)
            return True
        return False

    def _is_summary(self, cells: list[str]) -> bool:
        """Whether the row opens with a word such as Total, in a column where that is no label or value."""
        position = next((i for i, cell in enumerate(cells[: self.width]) if cell.strip()), None)
        if position is None or position in self.labels_and_values or cells[position].strip() not in _CAPTIONS:
            return False
        # In a column of words, "mean" or "max" may well describe a measurement.
        is_among_words = self.layout.headings[position].kind is Kind.TEXT
        return not is_among_words or cells[position].strip().rstrip(":").lower() in _TOTALS

    def _hold_empty(self, row: Row, pending: list[Row], has_begun: bool) -> None:
        has_cells = self.delimiter is None or self.width == 1 or len(row[1]) >= self.width
        is_open = self.config.empty_rows is None and self.empty_may_be_gap and has_cells and has_begun
        if self.keeps_empty:
            check_values(len(pending) * self.width, f"The empty rows of {self.source}", self.config)
            pending.append(row)
        elif is_open and not pending:
            pending.append(row)
        elif not is_open:
            self._note("Skipped {}", "empty row", row[0])

    def _gaps(self, pending: list[Row]) -> Iterator[Row]:
        for row in pending:
            if not self.keeps_empty or not _is_empty(row[1]):
                raise self._refusal(row)
            yield row[0], [""] * self.width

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
        if _is_empty(cells):
            return InputError(
                f"{self.source}, row {number} is empty, and no time column says whether it is a step without "
                "measurements. Set data.empty_rows=gaps if it is, or data.empty_rows=skip if it is spacing."
            )
        return InputError(
            f"{self.source}, row {number} has {counted(len(cells), 'cell')}, but the table has {self.width} "
            "columns. If it is the last cells that are absent, set data.short_rows=gaps."
        )


def _is_empty(cells: list[str]) -> bool:
    return not "".join(cells).strip()
