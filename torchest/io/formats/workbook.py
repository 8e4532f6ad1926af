"""Reading a worksheet of an .xlsx workbook."""

import datetime
import io
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import openpyxl
from openpyxl.utils.datetime import to_excel

from torchest.errors import InputError
from torchest.io.config import DataConfig, as_list, requested_names
from torchest.io.files import File
from torchest.io.tables.cells import Kind, StoredNumber, kind_of
from torchest.io.tables.collect import collect_table
from torchest.io.tables.columns import matching_columns
from torchest.io.tables.layout import SAMPLE_ROWS, Row, find_layout
from torchest.io.tables.table import Table
from torchest.io.time.clock import DAY
from torchest.io.wording import listed, quoted

_MOST_ROWS = 1_048_576
_SHOWS_DAY = re.compile(r"[dy](?![^\[]*\])", re.I)  # in a number format, outside brackets


def read_workbook(file: File, config: DataConfig, report: Callable[[float], None]) -> Table:
    """`report` is told the share of the sheet that has been read."""
    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it drops, which have no bearing on values.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = _Workbook(file, has_date=len(as_list(config.time)) > 1)
        title = _choose_sheet(book, config)
        source = f"{file.name}, sheet {quoted(title)}" if len(book.titles) > 1 else file.name
        rows = book.rows(title)
        sample = list(islice(rows, SAMPLE_ROWS + (config.header or 0)))
        width = max((len(cells) for _, cells in sample), default=0)
        layout = find_layout(
            [(n, cells + [""] * (width - len(cells))) for n, cells in sample], config, source
        )
        table = collect_table(
            chain(sample, rows),
            layout,
            config,
            source,
            delimiter=None,
            report=lambda: report(book.share_read),
        )
    table["time"][:] = [replace(column, from_1904=book.epoch.year == 1904) for column in table["time"]]
    return table


class _Workbook:
    def __init__(self, file: File, has_date: bool) -> None:
        self.file, self.has_date = file, has_date
        self.share_read = 0.0
        self._formulas = self._open(data_only=False)
        self._sizes = {sheet.title: sheet.max_row for sheet in self._formulas.worksheets}
        self.epoch = self._formulas.epoch
        self.titles = list(self._sizes)
        self.visible = [sheet.title for sheet in self._formulas.worksheets if sheet.sheet_state == "visible"]

    def rows(self, title: str) -> Iterator[Row]:
        """Cells as text. A formula without a saved result stays a formula, so that it is no gap."""
        results = None
        try:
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
                self.share_read = min(1, number / (self._sizes[title] or _MOST_ROWS))
                yield number, list(map(self._as_text, values, cells))
        except InputError:
            raise
        except Exception as error:  # The zip, XML and cell layers each fail in their own way.
            raise self._damaged(error) from error

    def _as_text(self, value: Any, cell: Any) -> str:
        if type(value) in (int, float):
            return StoredNumber(repr(value))
        # 24:00 is stored as a whole day, and arrives as a duration, or as a date in the format of a clock.
        if isinstance(value, datetime.timedelta):
            if not self.has_date or not 0 <= value.total_seconds() <= DAY:
                return StoredNumber(repr(value.total_seconds()))
            return "24:00:00" if value.days else str(value)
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
        try:
            content = io.BytesIO(self.file.content)
            return openpyxl.load_workbook(content, read_only=True, data_only=data_only, keep_links=False)
        except Exception as error:
            raise self._damaged(error) from error

    def _damaged(self, error: Exception) -> InputError:
        return InputError(
            f"{self.file.name} cannot be read as a workbook ({error}). Save it again, or as CSV."
        )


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
