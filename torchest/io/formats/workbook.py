"""Reading a worksheet of an .xlsx workbook."""

import datetime
import io
import re
import warnings
from collections.abc import Iterator
from itertools import islice, takewhile
from typing import Any

import numpy as np
import openpyxl
from openpyxl.utils.datetime import to_excel

from torchest.errors import InputError
from torchest.io.config import DataConfig, requested_names
from torchest.io.files import File, reading
from torchest.io.tables.body import Body
from torchest.io.tables.cells import Kind, Row, kind_of
from torchest.io.tables.columns import matching_columns, needs_default_y
from torchest.io.tables.layout import find_layout, from_first_rows
from torchest.io.tables.table import TEXT, Table
from torchest.io.time.clock import DAY
from torchest.io.wording import listed, quoted

_MOST_ROWS = 1_048_576
_SHOWS_DAY = re.compile(r"[dy](?![^\[]*\])", re.I)  # in a number format, outside brackets


def read_workbook(file: File, config: DataConfig) -> Table:
    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it drops, which have no bearing on values.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = _Workbook(file)
        title = _choose_sheet(book, config)
        source = f"{file.name}, sheet {quoted(title)}" if len(book.titles) > 1 else file.name

        def find_body(count: int) -> Body:
            sample = list(islice(book.rows(title), count + (config.header or 0)))
            width = max((len(cells) for _, cells in sample), default=0)
            padded = [(number, cells + [""] * (width - len(cells))) for number, cells in sample]
            return Body(find_layout(padded, config, source), config, source, None)

        body = from_first_rows(find_body)
        if needs_default_y(config) and any(heading.kind is Kind.GAP for heading in body.layout.headings):
            body = find_body(_MOST_ROWS)  # A column that is empty so far may be measured further down.
        return _gathered(book.rows(title), body, book.epoch.year == 1904)


def _gathered(rows: Iterator[Row], body: Body, from_1904: bool) -> Table:
    numbers: list[int] = []
    columns: dict[int, list[str]] = {position: [] for position in body.selection.used}
    for row in takewhile(lambda row: row[0] <= body.last_row, rows):
        for number, cells in body.take(row) if row[0] >= body.first_row else ():
            body.count(1)
            numbers.append(number)
            for position, column in columns.items():
                column.append(cells[position])
    body.finish()
    # Beside a date, a duration is the time of day. That is how a spreadsheet shows 24:00.
    for position in body.selection.positions.get("time", [])[1:]:
        columns[position] = [
            _as_clock(cell) if isinstance(cell, _Duration) else cell for cell in columns[position]
        ]
    return body.table(
        np.array(numbers),
        {position: np.array(list(map(str.strip, cells)), TEXT) for position, cells in columns.items()},
        {
            position: {
                "stored": np.array([isinstance(cell, _Number) for cell in cells]),
                "from_1904": from_1904,
            }
            for position, cells in columns.items()
        },
    )


def _as_clock(seconds: str) -> str:
    return "24:00:00" if float(seconds) == DAY else str(datetime.timedelta(seconds=float(seconds)))


class _Number(str):
    """The digits of a number that is stored as one, so that its point is surely decimal."""


class _Duration(_Number):
    """In seconds."""


class _Workbook:
    def __init__(self, file: File) -> None:
        self.file = file
        self._formulas = self._open(data_only=False)
        self._sizes = {sheet.title: sheet.max_row for sheet in self._formulas.worksheets}
        self.epoch = self._formulas.epoch
        self.titles = list(self._sizes)
        self.visible = [sheet.title for sheet in self._formulas.worksheets if sheet.sheet_state == "visible"]

    def rows(self, title: str) -> Iterator[Row]:
        """Cells as text. A formula without a saved result stays a formula, so that it is no gap."""
        results = None
        with reading(self.file.name):
            for number, cells in enumerate(self._cells(self._formulas, title), 1):
                if number > _MOST_ROWS:
                    raise ValueError("it has more rows than a worksheet can")
                if results is None and any(cell.data_type == "f" for cell in cells):
                    results = islice(self._cells(self._open(data_only=True), title), number - 1, None)
                saved = cells if results is None else next(results)
                values = [
                    cell.value if result.value is None and result.data_type == "n" else result.value
                    for cell, result in zip(cells, saved, strict=True)
                ]
                if number % 256 == 0:
                    self.file.report(min(1, number / (self._sizes[title] or _MOST_ROWS)))
                yield number, list(map(self._as_text, values, cells))

    def _as_text(self, value: Any, cell: Any) -> str:
        if type(value) in (int, float):
            return _Number(repr(value))
        if isinstance(value, datetime.timedelta):
            return _Duration(repr(value.total_seconds()))
        # 24:00 is stored as a whole day, and so arrives as a date in the format of a clock.
        is_clock = isinstance(value, datetime.datetime) and not _SHOWS_DAY.search(cell.number_format)
        if is_clock and to_excel(value, self.epoch) == 1:
            return "24:00:00"
        return "" if value is None else str(value)

    @staticmethod
    def _cells(book: Any, title: str) -> Iterator[Any]:
        sheet = book[title]
        sheet.reset_dimensions()  # Some programs state a wrong size, which would cut the table short.
        return sheet.iter_rows()

    def _open(self, *, data_only: bool) -> Any:
        with reading(self.file.name):
            content = io.BytesIO(self.file.content)
            return openpyxl.load_workbook(content, read_only=True, data_only=data_only, keep_links=False)


def _choose_sheet(book: _Workbook, config: DataConfig) -> str:
    titles = book.titles
    if config.sheet is not None:
        wanted = str(config.sheet)
        if matches := matching_columns(wanted, titles):
            return titles[matches[0]]
        if wanted.isdecimal() and 1 <= int(wanted) <= len(titles):
            return titles[int(wanted) - 1]
        problem = f"has no sheet {quoted(wanted)}"
    elif len(book.visible) == 1:
        return book.visible[0]
    else:
        samples = {title: [cells for _, cells in islice(book.rows(title), 200)] for title in book.visible}
        tables = [title for title, rows in samples.items() if _has_numbers(rows)]
        names = requested_names(config)
        named = [
            title
            for title in tables
            if any(all(matching_columns(name, cells) for name in names) for cells in samples[title])
        ]
        if len(named or tables) == 1:
            return (named or tables)[0]
        problem = "has several sheets with numbers" if tables else "has no sheet with numbers"
    choices = listed([quoted(title) for title in titles])
    raise InputError(f"{book.file.name} {problem}. Choose one with data.sheet: {choices}.")


def _has_numbers(rows: list[list[str]]) -> bool:
    return any(kind_of(cell) is Kind.NUMBER for cells in rows for cell in cells)
