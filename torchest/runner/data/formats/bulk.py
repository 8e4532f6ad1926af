"""The body of a clean text table through pandas' C parser.

Each block is checked to hold nothing but whole rows of data. At anything else the whole file is left to the
reading row by row, which knows what to skip and can name a faulty cell.
"""

import io
import os
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd

from torchest.runner.data.config import NUMBER_KEYS
from torchest.runner.data.formats.splitting import SPACED_CELLS, SPACES
from torchest.runner.data.limits import check_values
from torchest.runner.data.tables.body import Body
from torchest.runner.data.tables.cells import Kind, gap_spellings, kind_of
from torchest.runner.data.tables.collect import Gathered
from torchest.runner.data.tables.layout import Row
from torchest.runner.data.tables.numbers import proven_marks
from torchest.runner.data.tables.table import TEXT, Column

FEWEST_BYTES = 100_000  # below which there is no time to save
_BLOCK = 1 << 21
_MOST_THREADS = 4
_GAPS = ["", "NaN", "nan", "NAN", "NA", "N/A", "NULL", "null", "None"]
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d:\d\d)?")
_NEWLINE, _QUOTE = ord("\n"), ord('"')
# Before 3.1, the default parser may be off in the last bit.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_EXACT: dict[str, Any] = {} if _IS_EXACT else {"float_precision": "round_trip"}


class _NotClean(ValueError):
    pass


def read_in_bulk(
    content: bytes, encoding: str, sample: list[Row], body: Body, report: Callable[[float], None]
) -> Gathered | None:
    """None unless the result is sure to be that of `Body.data_rows`. `sample` holds the first rows."""
    if len(content) < FEWEST_BYTES or "\n".encode(encoding) != b"\n":
        return None
    try:
        parser = _BlockParser(
            encoding, [cells for number, cells in sample if number >= body.layout.first_row], body
        )
        return parser.read(content, report)
    except (_NotClean, OverflowError):
        return None


def _require(holds: Any) -> None:
    if not holds:
        raise _NotClean


class _BlockParser:
    def __init__(self, encoding: str, sample: list[list[str]], body: Body) -> None:
        self.encoding, self.body, self.delimiter = encoding, body, body.delimiter or ""
        _require(sample and self.delimiter.isascii() and self.delimiter not in SPACED_CELLS.keys() - {SPACES})
        self.width = len(sample[0])
        _require(body.fewest_cells <= self.width <= body.width + 1)
        _require(all(len(cells) == self.width for cells in sample if cells))
        _require(kind_of(body.names[0]) is not Kind.NUMBER)  # A repeated header would pass for data.
        config, positions = body.config, body.selection.positions
        self.readings = [position for key in NUMBER_KEYS for position in positions.get(key, [])]
        clocks = positions.get("time", [])
        is_number = [heading.kind is Kind.NUMBER for heading in body.layout.headings]
        # A pattern applies to the digits as they are written, and so may the parts of a date.
        as_numbers = len(clocks) == 1 and is_number[clocks[0]] and "%" not in (config.date_format or "")
        self.numbers = self.readings + (clocks if as_numbers else [])
        self.dates = (
            clocks
            if len(clocks) == 1 and config.date_format is None and _ISO.fullmatch(sample[0][clocks[0]])
            else []
        )
        self.zones: set[tzinfo | None] = set()
        self.texts = [
            position for position in body.selection.used if position not in self.numbers + self.dates
        ]
        if 0 not in body.selection.used and not is_number[0]:
            self.texts.append(0)
        self.decimal = self._decimal_mark([cells for cells in sample if cells])
        # Marks that go by column, or are numbers, are not the parser's to apply.
        own = [] if isinstance(config.missing, dict) else list(gap_spellings(config) - {"", "true", "false"})
        _require(not any("," in mark for mark in gap_spellings(config)))
        words = [spelling for mark in own if kind_of(mark) is Kind.TEXT for spelling in (mark, mark.upper())]
        self.gaps = dict.fromkeys(self.readings, _GAPS + words) | {body.width: [""]}

    def _decimal_mark(self, sample: list[list[str]]) -> str:
        if self.body.config.decimal:
            marks = {"," if self.body.config.decimal == "comma" else "."}
        else:
            cells = (np.array([row[position].strip() for row in sample], TEXT) for position in self.numbers)
            marks = proven_marks([Column("", column, np.empty(0), "", "") for column in cells])
        # Between semicolons, a point needs proof that it does not group thousands.
        _require(len(marks) == 1 or (not marks and self.delimiter != ";"))
        _require(self.delimiter not in marks)
        return marks.pop() if marks else "."

    def read(self, content: bytes, report: Callable[[float], None]) -> Gathered:
        body, used = self.body, self.body.selection.used
        start = _after_lines(content, 0, body.first_row - 1)
        _require(content.count(b"\r", 0, start) == content.count(b"\r\n", 0, start))
        end = len(content) - len(tail := content[-64:]) + len(tail.rstrip(b"\r\n"))
        if body.last_row < len(content):
            end = min(end, _after_lines(content, start, max(0, int(body.last_row) - body.first_row + 1)))
        _require(start < end)
        edges, parts, count = list(_edges(content, start, end)), [], 0
        pool = ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1))
        try:
            blocks = pool.map(lambda edge: self._parse(content[edge[0] : edge[1]]), edges)
            for (_, done), columns in zip(edges, blocks, strict=True):
                count += len(columns[0])
                check_values(count * len(used), f"The first {count:,} rows of {body.source}", body.config)
                parts.append(columns)
                report(done / len(content))
        finally:
            pool.shutdown(cancel_futures=True)
        cells = {position: np.concatenate([part[i] for part in parts]) for i, position in enumerate(used)}
        notes = ["Decimal commas."] if self.decimal == "," else []
        _require(len(self.zones) <= 1)
        return Gathered(np.arange(body.first_row, body.first_row + count), cells, notes, *self.zones)

    def _parse(self, block: bytes) -> list[np.ndarray]:
        lines = self._whole_rows(block)
        try:
            frame = pd.read_csv(
                io.BytesIO(block),
                sep=r"\s+" if self.delimiter == SPACES else self.delimiter,
                header=None,
                dtype=dict.fromkeys(self.readings, np.float64) | dict.fromkeys(self.texts, object),
                decimal=self.decimal,
                na_values=self.gaps,
                keep_default_na=False,
                # This slows the parser, and matters only before a quote or a gap.
                skipinitialspace=b'"' in block or f"{self.delimiter} ".encode() in block[:1000],
                parse_dates=self.dates,
                date_format="ISO8601",
                encoding=self.encoding,
                low_memory=False,
                **_EXACT,
            )
        except ValueError as error:
            raise _NotClean from error
        # The parser refuses a row with too many cells, so with the right total none has too few.
        _require(frame.shape == (lines, self.width))
        _require(self.width <= self.body.width or frame[self.width - 1].isna().all())
        columns = {
            position: frame[position].to_numpy()
            for position in {0, *self.numbers, *self.texts} - {*self.dates}
        }
        _require(all(columns[position].dtype.kind in "if" for position in columns.keys() - self.texts))
        for position in self.dates:
            dates = frame[position]
            # pandas reads "now" and "today" as the present moment.
            _require(not any(word[-1:] in block and word in block for word in (b"now", b"today")))
            _require(dates.dtype.kind == "M" and not dates.hasnans)
            self.zones.add(dates.dt.tz)
            columns[position] = dates.to_numpy(f"datetime64[{dates.dt.unit}]")
        for position in self.texts:
            columns[position] = [cell.strip() for cell in columns[position].tolist()]
        if 0 in self.texts:
            _require(self.body.unusual.isdisjoint(columns[0]))
        elif np.isnan(columns[0]).any():
            empty = rb'(?m)^[ "]*(?:%b|\r?\n|"\Z| \Z)' % re.escape(self.delimiter.encode())
            _require(self.delimiter == SPACES or not re.search(empty, block))
        return [
            np.array(columns[position], TEXT) if position in self.texts else columns[position]
            for position in self.body.selection.used
        ]

    def _whole_rows(self, block: bytes) -> int:
        """The number of lines, if they have no comment and as many cells in all as whole rows would."""
        _require(b"#" not in block and b"\0" not in block)
        _require(b"%" not in block or not (block.startswith(b"%") or b"\n%" in block))
        _require(block.isascii() or (self.delimiter != SPACES and "\ufeff".encode() not in block))
        codes = np.frombuffer(block, np.uint8)
        ends = codes == _NEWLINE
        lines = int(np.count_nonzero(ends[:-1])) + 1
        if b"\r" in block:
            _require(not ((codes[:-1] == ord("\r")) & ~ends[1:]).any())
        if self.delimiter == SPACES:
            blank = codes <= ord(" ")
            cells = np.count_nonzero(blank[:-1] & ~blank[1:]) + (not blank[0])
            _require(cells == lines * self.width and b'"' not in block)
            return lines
        marks = codes == ord(self.delimiter)
        _require(np.count_nonzero(marks) == lines * (self.width - 1))
        if b'"' in block:
            quotes = np.flatnonzero(codes == _QUOTE)
            _require(len(quotes) % 2 == 0 and not np.logical_or.reduceat(marks | ends, quotes)[::2].any())
        return lines


def _after_lines(content: bytes, start: int, lines: int) -> int:
    """Where the text goes on after this many lines, or its end."""
    while lines and start < len(content):
        ends = np.flatnonzero(np.frombuffer(content[start : start + 65_536], np.uint8) == _NEWLINE)
        if len(ends) >= lines:
            return start + int(ends[lines - 1]) + 1
        start, lines = start + 65_536, lines - len(ends)
    return min(start, len(content))


def _edges(content: bytes, start: int, end: int) -> Iterator[tuple[int, int]]:
    while start < end:
        stop = content.find(b"\n", start + _BLOCK, end) + 1 or end
        yield start, stop
        start = stop
