"""Splitting lines of text into rows of cells."""

import csv
import re
from collections.abc import Iterator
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


def first_rows(lines: list[str], delimiter: str, source: str) -> list[Row]:
    """The rows among which a header may be, numbered by the line on which they begin."""
    rows, numbered = [], enumerate(lines, 1)
    for number, line in numbered:
        cells = _upper_names(*lines[number - 1 : number + 1]) if delimiter in SPACED_CELLS else []
        rest = chain([line], (later for _, later in numbered))
        rows.append((number, cells or split_row(rest, delimiter, source, number)))
    return rows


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


def _upper_names(line: str, below: str = "") -> list[str]:
    """Between spaces, the upper row of a header may lack some names. Its words go to those under them."""
    if re.search(r"\b\d", line + below):
        return []
    upper, lower = (list(re.finditer(r"\w\S*", text)) for text in (line, below))
    if not 0 < len(upper) < len(lower) or (upper[0].start() <= lower[0].start() and "  " not in line.strip()):
        return []
    if (marker := line[: upper[0].start()].split()) != below[: lower[0].start()].split():
        return []
    words = [
        [word[0] for word in upper if word.start() < name.end() and name.start() < word.end()]
        for name in lower
    ]
    if len(upper) == len(lower) - 1 and upper[0].start() >= lower[0].end():
        words = [[], *([word[0]] for word in upper)]
    elif sum(map(len, words)) != len(upper):
        return []
    return [*marker, *map(" ".join, words)]


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell that spans lines holds what look like rows, and not the lines of a remark."""
    inner_lines = (line for cell in cells for line in cell.split("\n")[1:])
    return any(line.count(delimiter) >= len(cells) - 1 and re.search(r"\d", line) for line in inner_lines)
