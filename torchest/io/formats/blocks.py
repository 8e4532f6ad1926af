"""The body of a text table, through pandas' C parser in blocks of lines.

That parser pads a short row and knows no footer. So it is given only rows that are plainly data, and any
other line goes to `Body`, which skips it, refuses it, or gives it back with a cell for every column.
"""

import io
import os
import re
from concurrent.futures import ThreadPoolExecutor
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pandas as pd

from torchest.io.config import NUMBER_KEYS
from torchest.io.files import File
from torchest.io.formats.splitting import SPACED_CELLS, WHOLE_LINE, split_row
from torchest.io.tables.body import CAPTIONS, Body
from torchest.io.tables.cells import GAPS, Kind, Row, kind_of
from torchest.io.tables.numbers import proven_marks
from torchest.io.tables.survey import usual_width
from torchest.io.tables.table import TEXT, Column, Table

FEWEST_BYTES = 100_000  # below which cells stay text, so that messages quote them as they are written
BLOCK = 1 << 22  # bytes at most. Smaller blocks cost more calls of the parser.
_THREADS = min(8, os.cpu_count() or 1)
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d:\d\d)?")
# Before 3.1, the default parser may be off in the last bit.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_EXACT: dict[str, Any] = {} if _IS_EXACT else {"float_precision": "round_trip"}


def read_body(file: File, body: Body) -> Table:
    """The file's content is UTF-8 with Unix line ends."""
    reader = _Reader(file, body)
    while (table := reader.read()) is None:
        reader.body = Body(body.layout, body.config, body.source, body.delimiter)
    return table


class _Reader:
    def __init__(self, file: File, body: Body) -> None:
        self.file, self.body, self.delimiter = file, body, str(body.delimiter)
        self.used, sample = body.selection.used, body.layout.sample
        self.width = max(usual_width(sample), body.fewest_cells)
        self.is_spaced = self.delimiter in SPACED_CELLS
        self.separator = " " if self.is_spaced else self.delimiter if self.delimiter.isascii() else WHOLE_LINE
        # Whether the parser would split the file's own lines rightly.
        self.can_split = self.delimiter.isascii() and not (
            self.is_spaced and any(" " in cell for cells in sample[-20:] for cell in cells)
        )
        self.plain = self._plain_rows()
        self.numbers: list[int] = []
        self.dates: list[int] = []
        self.decimal = "."
        if len(file.content) >= FEWEST_BYTES:
            self._choose_types([cells for cells in sample[:200] if len(cells) >= body.fewest_cells])

    def _choose_types(self, sample: list[list[str]]) -> None:
        """The columns that the parser can convert just as their text would be."""
        config, positions = self.body.config, self.body.selection.positions
        clock = positions.get("time", [])
        numbers = [i for key in NUMBER_KEYS for i in positions.get(key, [])]
        digits = [i for i in clock if self.body.layout.headings[i].kind is Kind.NUMBER]
        # A pattern applies to the digits as they are written, and so may the parts of a date.
        if len(clock) == 1 and "%" not in str(config.date_format):
            numbers, digits = numbers + digits, []
            self.dates = [
                i for i in clock if sample and not config.date_format and _ISO.fullmatch(sample[0][i])
            ]
        columns = (np.array([cells[i] for cells in sample], TEXT) for i in numbers)
        marks = proven_marks([Column("", cells, np.empty(0), "", "") for cells in columns], config)
        # Between semicolons, a point needs proof that it does not group thousands.
        is_sure = len(marks) == 1 or (not marks and self.delimiter != ";")
        # The parts of a date may need the others' proof, and older parsers take a point for a comma.
        needs_text = "," in marks and (
            any("," in cells[i] for cells in sample for i in digits) or not _IS_EXACT
        )
        if is_sure and not needs_text and self.delimiter not in marks:
            self.numbers, self.decimal = numbers, min(marks, default=".")

    def _plain_rows(self) -> re.Pattern[bytes]:
        """Matches a run of lines that have the usual cells and are no comment, caption or header."""
        body, mark = self.body, " \t" if self.is_spaced else re.escape(self.separator)
        blank, filled = f'[ \t"{mark}]', min(self.width, body.width)
        if self.is_spaced:
            cells = rf"(?=.*?\d)[ \t]*+(?:[!#-~]++[ \t]++){{{filled - 1}}}[!#-~]++[ \t]*+"
        else:
            cell = rf'(?: *+"[^"\n]*+")?[^{mark}"\n]*+' if b'"' in self.file.content else rf"[^{mark}\n]*+"
            cells = rf"(?:{cell}{mark}){{{filled - 1}}}{cell}{mark}{{{self.width - filled}}}"
        headers = [
            f"{blank}+".join(map(re.escape, islice(filter(None, row), 2))) for row in body.layout.names
        ]
        opening = rf"(?!{blank}*+(?:[#\n]|(?:{'|'.join([*headers, *CAPTIONS])})(?:{blank}|\n)))"
        if body.layout.tag:
            opening += rf"(?={re.escape(body.layout.tag)}[{mark}])"
        elif not any(header[:1].isdecimal() for header in headers):
            opening = rf"(?:(?=-?\d)|{opening})"  # the usual case, soon decided
        return re.compile(rf"(?:{opening}{cells}\n)*".encode() if self.can_split else b"")

    def read(self) -> Table | None:
        """None if a cell did not convert. The next attempt then leaves such columns as text."""
        body, content = self.body, self.file.content
        self.position, self.number = _after_lines(content, body.first_row - 1), body.first_row
        edges = _edges(content, self.position, _after_lines(content, body.last_row))
        rows: list[np.ndarray] = []
        frames: list[pd.DataFrame] = []
        pool = ThreadPoolExecutor(_THREADS)
        try:
            attempts = pool.map(self._if_all_plain, edges, edges[1:])
            for (start, stop), frame in zip(pairwise(edges), attempts, strict=True):
                if frame is None or start != self.position or body.pending:
                    numbers, text = self._screened(stop)
                    frame = self._parse(text, max(self.used) + 1)[self.used] if text else None
                else:
                    numbers = np.arange(self.number, self.number + len(frame), dtype=np.int32)
                    self.position, self.number = stop, self.number + len(frame)
                    body.resume(self.width)
                if frame is not None:
                    rows.append(numbers)
                    frames.append(frame)
                    body.count(len(frame))
                    if not self._is_converted(frame, frames[0]):
                        return None
                self.file.report(stop / len(content))
            body.finish()
            columns = ([_cells(frame[i]) for frame in frames] for i in self.used)
            *cells, numbers = pool.map(np.concatenate, [*columns, rows])
        finally:
            pool.shutdown(cancel_futures=True)
        zones = {i: {"zone": frames[0][i].dt.tz} for i in self.dates}
        table = body.table(numbers, dict(zip(self.used, cells, strict=True)), zones)
        table.notes += ["Decimal commas."] if self.numbers and self.decimal == "," else []
        return table

    def _if_all_plain(self, start: int, stop: int) -> pd.DataFrame | None:
        """A shortcut. The parser refuses a long row, and pads a short one with gaps."""
        body, text = self.body, self.file.content[start:stop]
        is_quoted, headers = b'"' in text, [names[0] for names in body.layout.names]
        if not self.can_split or body.layout.tag or Kind.NUMBER in map(kind_of, headers):
            return None
        if b"#" in text or (self.is_spaced and (is_quoted or not text.isascii())):
            return None
        try:
            frame = self._parse(text)
        except (ValueError, IndexError):
            return None
        if frame.shape[1] != self.width or (is_quoted and len(frame) != text.count(b"\n")):
            return None
        first, last = frame[0], frame[self.width - 1]
        if first.dtype.kind not in "ifM":
            words = {str(cell).strip() for cell in first.unique()}
            if self.is_spaced or not words.isdisjoint({"", *headers, *CAPTIONS}):
                return None
        is_whole = last.dtype.kind in "if" and not last.hasnans
        if not is_whole and (is_quoted or self._count_cells(text, len(frame)) != frame.size):
            return None
        if first.hasnans or not all(frame[i].isna().all() for i in range(body.width, self.width)):
            return None
        return frame if len(self.used) == self.width else frame[self.used]

    def _count_cells(self, text: bytes, rows: int) -> int:
        codes = np.frombuffer(text, np.uint8)
        if not self.is_spaced:
            return int(np.count_nonzero(codes == ord(self.separator))) + rows
        blank = codes <= ord(" ")
        return int(np.count_nonzero(blank[:-1] > blank[1:])) + (not blank[0])

    def _screened(self, stop: int) -> tuple[np.ndarray, bytes]:
        """The numbers and the text of the rows of data up to `stop`. A quoted cell may run on past it."""
        content, body = self.file.content, self.body
        stream = io.BytesIO(content)
        lines = map(bytes.decode, stream)
        numbers = [np.empty(0, np.int64)]
        parts: list[bytes] = []

        def add(rows: list[Row]) -> None:
            for number, cells in rows:
                kept = [cell.replace('"', '""') for cell in cells[: self.width]]
                kept += [""] * (self.width - len(kept))
                numbers.append(np.array([number]))
                parts.append(('"' + f'"{self.separator}"'.join(kept) + '"\n').encode())

        while self.position < stop:
            if (run := self.plain.match(content, self.position, stop)) and run[0]:
                add(body.resume(self.width))
                parts.append(run[0])
                end, count = run.end(), parts[-1].count(b"\n")
                numbers.append(np.arange(self.number, self.number + count))
            else:
                stream.seek(self.position)
                add(body.take((self.number, split_row(lines, self.delimiter, body.source, self.number))))
                end, count = stream.tell(), content.count(b"\n", self.position, stream.tell())
            self.position, self.number = end, self.number + count
        return np.concatenate(numbers), b"".join(parts)

    def _parse(self, text: bytes, columns: int | None = None) -> pd.DataFrame:
        """Only the first `columns`, if given. With a hole among them, pandas would misplace the dates."""
        gaps = {form(gap) for gap in (*GAPS, *self.body.marks) for form in (str, str.upper, str.title)}
        # pandas reads "now" and "today" as the present moment.
        is_now = self.dates and any(word[-1:] in text and word in text for word in (b"now", b"today"))
        clock = self.body.selection.positions.get("time", [])
        return pd.read_csv(
            io.BytesIO(text),
            sep=r"\s+" if self.is_spaced else self.separator,
            header=None,
            usecols=range(columns) if columns else None,
            skip_blank_lines=False,
            skipinitialspace=b" " in text,
            dtype={i: object for i in self.used if i not in self.numbers + self.dates} or None,
            decimal=self.decimal if self.numbers else ".",
            na_values={i: [*gaps, "NaN"] for i in self.numbers if i not in clock}
            | {i: [""] for i in range(self.body.width, self.width)},
            keep_default_na=False,
            parse_dates=[] if is_now else self.dates,
            date_format="ISO8601",
            low_memory=False,
            **_EXACT,
        )

    def _is_converted(self, frame: pd.DataFrame, first: pd.DataFrame) -> bool:
        # All numbers or none, since one column's cells may prove the decimal mark of another's.
        if any(frame[i].dtype.kind not in "if" for i in self.numbers):
            self.numbers = []
            return False
        if any(
            frame[i].dtype.kind != "M" or frame[i].hasnans or frame[i].dt.tz != first[i].dt.tz
            for i in self.dates
        ):
            self.dates = []
            return False
        return True


def _cells(column: pd.Series) -> np.ndarray:
    cells = column.to_numpy(f"datetime64[{column.dt.unit}]" if column.dtype.kind == "M" else None)
    return cells if cells.dtype.kind in "ifM" else np.strings.strip(cells.astype(TEXT))


def _edges(content: bytes, start: int, end: int) -> list[int]:
    """Where blocks of whole lines begin and end, so that each thread gets as much."""
    rounds = 1 + (end - start) // (BLOCK * _THREADS)
    size = max(BLOCK // 4, (end - start) // (rounds * _THREADS))
    return sorted(
        {start, end, *(content.find(b"\n", at, end) + 1 or end for at in range(start + size, end, size))}
    )


def _after_lines(content: bytes, lines: float) -> int:
    """Where the text goes on after this many lines, or its end."""
    return len(content) if lines >= len(content) else sum(map(len, islice(io.BytesIO(content), int(lines))))
