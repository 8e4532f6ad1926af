"""Splitting lines of text into rows of cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain

from torchest.errors import InputError
from torchest.io.tables.cells import Row, is_comment

SPACES = " "
WIDE_SPACES = "two or more spaces"
WHOLE_LINE = "\x1f"  # the delimiter of a file with one column: a control character that no text holds
_QUOTED = r'"[^"]*"'
# Ways to split at spaces, for tables whose cells may have spaces of their own.
SPACED_CELLS = {
    SPACES: re.compile(rf"{_QUOTED}|\S+"),
    "spaces, but not before a unit": re.compile(rf"{_QUOTED}|\S+(?: [(\[]\S*[)\]])?"),
    "spaces, but not before a unit or a time of day": re.compile(
        rf"{_QUOTED}|\S+(?: [(\[]\S*[)\]]| \d\d?:\d\d\S*(?: [AP]M)?)?"
    ),
    WIDE_SPACES: re.compile(rf"{_QUOTED}|\S+(?: \S+)*"),
    "spaces, but not after a date": re.compile(rf"{_QUOTED}|\d+[-/.]\d+[-/.]\d+\s+\d\d?:\d\d\S*|\S+"),
}


def split_rows(lines: Iterable[str], delimiter: str, source: str) -> Iterator[Row]:
    """Rows numbered by the line on which they begin."""
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        yield number, split_row(chain([line], (later for _, later in numbered)), delimiter, source, number)


def split_row(lines: Iterator[str], delimiter: str, source: str, number: int) -> list[str]:
    """The cells of the next line, with any further lines that a quoted cell spans. A blank line has none."""
    line = next(lines)
    if delimiter in SPACED_CELLS:
        return [cell.strip('"') for cell in SPACED_CELLS[delimiter].findall(line)]
    if line[0] == "#" and is_comment(line) and line.count('"') % 2:
        line = line.replace('"', "'")
    if '"' not in line:
        return line.rstrip("\n").split(delimiter) if line != "\n" else []
    reader = csv.reader(chain([line], lines), delimiter=delimiter, skipinitialspace=True)
    with suppress(csv.Error):
        cells = next(reader)
        if reader.line_num == 1 or not _swallows_rows(cells, delimiter):
            return cells
    raise InputError(
        f"{source}, row {number}: a cell runs on into the rows below, or is too long. "
        "Close or remove its quotation mark, or check data.delimiter."
    )


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell that spans lines holds what look like rows, and not the lines of a remark."""
    inner_lines = (line for cell in cells for line in cell.split("\n")[1:])
    return any(line.count(delimiter) >= len(cells) - 1 and re.search(r"\d", line) for line in inner_lines)
