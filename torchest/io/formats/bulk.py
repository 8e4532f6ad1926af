"""The body of a clean text table through pandas' C parser.

The body is checked to hold nothing but whole rows of data. At anything else the file is left to the reading
row by row, which knows what to skip and can name a faulty cell.
"""

import io
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchest.io.config import NUMBER_KEYS
from torchest.io.files import File
from torchest.io.formats.splitting import SPACED_CELLS, SPACES
from torchest.io.tables.body import Body
from torchest.io.tables.cells import Kind, gap_spellings, kind_of
from torchest.io.tables.collect import Gathered
from torchest.io.tables.layout import Row
from torchest.io.tables.numbers import proven_marks
from torchest.io.tables.table import TEXT, Column

FEWEST_BYTES = 100_000  # below which there is no time to save
_BLOCK = 1 << 18  # bytes, which stay in the cache
_GAPS = ["", "NaN", "nan", "NAN", "NA", "N/A", "NULL", "null", "None"]
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d:\d\d)?")
_NEWLINE = ord("\n")
# Before 3.1, the default parser may be off in the last bit.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_EXACT: dict[str, Any] = {} if _IS_EXACT else {"float_precision": "round_trip"}


class _NotClean(Exception):
    pass


def read_in_bulk(file: File, encoding: str, sample: list[Row], body: Body) -> Gathered | None:
    """None unless the result is sure to be that of `Body.data_rows`. `sample` holds the first rows."""
    if len(file.content) < FEWEST_BYTES or "\n".encode(encoding) != b"\n":
        return None
    rows = [cells for number, cells in sample if number >= body.layout.first_row and cells]
    try:
        return _BulkReader(file, encoding, rows, body).read()
    except _NotClean:
        return None


def _require(holds: Any) -> None:
    if not holds:
        raise _NotClean


class _BulkReader:
    def __init__(self, file: File, encoding: str, sample: list[list[str]], body: Body) -> None:
        self.file, self.encoding, self.body, self.delimiter = file, encoding, body, body.delimiter or ""
        _require(sample and self.delimiter.isascii() and self.delimiter not in SPACED_CELLS.keys() - {SPACES})
        self.width = len(sample[0])
        _require(body.fewest_cells <= self.width <= body.width + 1)
        _require(all(len(cells) == self.width for cells in sample))
        _require(kind_of(body.names[0]) is not Kind.NUMBER)  # A repeated header would pass for data.
        config, positions = body.config, body.selection.positions
        self.readings = [position for key in NUMBER_KEYS for position in positions.get(key, [])]
        is_number = [heading.kind is Kind.NUMBER for heading in body.layout.headings]
        # A pattern applies to the digits as they are written, and so may the parts of a date.
        clock = positions["time"] if len(positions.get("time", [])) == 1 else []
        self.numbers = self.readings + [
            i for i in clock if is_number[i] and "%" not in str(config.date_format)
        ]
        self.dates = [i for i in clock if config.date_format is None and _ISO.fullmatch(sample[0][i])]
        self.texts = [i for i in body.selection.used if i not in self.numbers + self.dates]
        if 0 not in body.selection.used and not is_number[0]:
            self.texts.append(0)
        self.decimal = self._decimal_mark(sample)
        self.start, self.end = self._extent()

    def _decimal_mark(self, sample: list[list[str]]) -> str:
        if self.body.config.decimal:
            marks = {"," if self.body.config.decimal == "comma" else "."}
        else:
            cells = (np.array([row[i].strip() for row in sample], TEXT) for i in self.numbers)
            marks = proven_marks([Column("", column, np.empty(0), "", "") for column in cells])
        # Between semicolons, a point needs proof that it does not group thousands.
        _require(len(marks) == 1 or (not marks and self.delimiter != ";"))
        _require(self.delimiter not in marks)
        return marks.pop() if marks else "."

    def _extent(self) -> tuple[int, int]:
        """Where the rows of data begin and end."""
        content, body = self.file.content, self.body
        start = _after_lines(content, 0, body.first_row - 1)
        _require(content.count(b"\r", 0, start) == content.count(b"\r\n", 0, start))
        end = len(content) - len(tail := content[-64:]) + len(tail.rstrip(b"\r\n"))
        if body.last_row < len(content):
            end = min(end, _after_lines(content, start, max(0, int(body.last_row) - body.first_row + 1)))
        _require(start < end)
        return start, end

    def read(self) -> Gathered:
        body, content, used = self.body, self.file.content, self.body.selection.used
        _require(not self._has(b"\0"))
        # pandas reads these as the present moment.
        _require(not self.dates or not (self._has(b"now") or self._has(b"today")))
        if len(content) * len(used) > self.width * body.config.max_values:
            _require(content.count(b"\n", self.start, self.end) * len(used) < body.config.max_values)
        frame = self._parse()
        _require(frame.shape[1] == self.width)
        # Where every cell is a number or a date, no row is a comment and none hides in quotes.
        if has_text := any(dtype.kind not in "ifM" for dtype in frame.dtypes):
            _require(
                not any(map(self._has, (b"#", b"\n%", b"\xef\xbb\xbf"))) and content[self.start] != ord("%")
            )
            _require(self.delimiter != SPACES or (content[self.start :].isascii() and not self._has(b'"')))
        self._require_cells(len(frame))
        if has_text or b'"' in content[: self.start] or body.config.rows:
            self._require_lines(len(frame))
        _require(self.width <= body.width or frame[body.width].isna().all())
        cells = {position: self._cells(frame[position], position) for position in {0, *used}}
        if 0 in self.texts:
            _require(body.unusual.isdisjoint(cells[0].tolist()))
        elif self.delimiter != SPACES and frame[0].hasnans:  # An empty row may be spacing, or a step.
            empty = re.compile(rb'(?m)^[ "]*(?:%b|\r|$)' % re.escape(self.delimiter.encode()))
            _require(not empty.search(content, self.start, self.end - (content[self.end - 1] == _NEWLINE)))
            _require(not self._has(b"\r\r"))
        return Gathered(
            np.arange(body.first_row, body.first_row + len(frame)),
            cells,
            ["Decimal commas."] if self.decimal == "," else [],
            frame[self.dates[0]].dt.tz if self.dates else None,
        )

    def _has(self, word: bytes) -> bool:
        # One byte is much quicker to rule out.
        return all(self.file.content.find(part, self.start, self.end) >= 0 for part in (word[-1:], word))

    def _parse(self) -> pd.DataFrame:
        content, config = self.file.content, self.body.config
        # From a path, pandas reads in several threads.
        path = self.file.path if content[self.end : self.end + 3] in (b"", b"\n", b"\r\n") else None
        source: Path | io.BytesIO = path or io.BytesIO(content[self.start : self.end])
        # Marks that go by column, or are numbers, are applied later.
        marks = gap_spellings(config)
        _require(not any("," in mark for mark in marks))
        words = [] if isinstance(config.missing, Mapping) else [m for m in marks if kind_of(m) is Kind.TEXT]
        gaps = dict.fromkeys(self.readings, _GAPS + words + [word.upper() for word in words])
        is_padded = f"{self.delimiter} ".encode() in content[self.start : self.start + 1000]
        try:
            with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
                frame = pd.read_csv(
                    source,
                    sep=r"\s+" if self.delimiter == SPACES else self.delimiter,
                    header=None,
                    skiprows=self.body.first_row - 1 if path else 0,
                    skip_blank_lines=False,
                    # This slows the parser, and matters only before a quote or a gap.
                    skipinitialspace=is_padded or (bool(self.texts) and self._has(b'"')),
                    dtype=dict.fromkeys(self.readings, np.float64) | dict.fromkeys(self.texts, object),
                    decimal=self.decimal,
                    na_values=gaps | {self.body.width: [""]},
                    keep_default_na=False,
                    parse_dates=self.dates,
                    date_format="ISO8601",
                    encoding=self.encoding,
                    compression=None,
                    **_EXACT,
                )
            _require(path is None or path.stat().st_size == len(content))  # A logger may still be writing.
        except (ValueError, OverflowError, OSError, IndexError) as error:
            raise _NotClean from error
        return frame

    def _cells(self, column: pd.Series, position: int) -> np.ndarray:
        if position in self.texts:
            _require(not column.hasnans)
            return np.array([cell.strip() for cell in column.tolist()], TEXT)
        if position in self.dates:
            _require(column.dtype.kind == "M" and not column.hasnans)
            return column.to_numpy(f"datetime64[{column.dt.unit}]")
        _require(column.dtype.kind in "if")
        return column.to_numpy()

    def _require_cells(self, rows: int) -> None:
        """The parser pads a short row and mostly refuses a long one, so the total shows either."""
        codes, count = np.frombuffer(self.file.content, np.uint8)[self.start : self.end], 0
        for start in range(0, len(codes), _BLOCK):
            if self.delimiter == SPACES:
                blank = codes[start : start + _BLOCK + 1] <= ord(" ")
                count += int(np.count_nonzero(blank[:-1] > blank[1:])) + (start == 0 and not blank[0])
            else:
                count += int(np.count_nonzero(codes[start : start + _BLOCK] == ord(self.delimiter)))
        _require(count == rows * (self.width - (self.delimiter != SPACES)))

    def _require_lines(self, rows: int) -> None:
        """That each row is one line, and no delimiter is within quotes."""
        codes = np.frombuffer(self.file.content, np.uint8)[self.start : self.end]
        ends = codes == _NEWLINE
        _require(np.count_nonzero(ends[:-1]) + 1 == rows)
        if self._has(b"\r"):
            _require(not ((codes[:-1] == ord("\r")) & ~ends[1:]).any())
        if self._has(b'"'):
            quotes, breaks = np.flatnonzero(codes == ord('"')), ends | (codes == ord(self.delimiter))
            _require(len(quotes) % 2 == 0 and not np.logical_or.reduceat(breaks, quotes)[::2].any())


def _after_lines(content: bytes, start: int, lines: int) -> int:
    """Where the text goes on after this many lines, or its end."""
    while lines and start < len(content):
        ends = np.flatnonzero(np.frombuffer(content[start : start + 65_536], np.uint8) == _NEWLINE)
        if len(ends) >= lines:
            return start + int(ends[lines - 1]) + 1
        start, lines = start + 65_536, lines - len(ends)
    return min(start, len(content))
