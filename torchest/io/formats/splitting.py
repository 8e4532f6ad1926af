"""Splitting lines of text into rows of cells."""

import csv
import re
from collections.abc import Iterable, Iterator

from torchest.errors import InputError
from torchest.io.tables.cells import is_comment
from torchest.io.tables.layout import Row

SPACES = " "
WHOLE_LINE = "\x1f"  # the delimiter of a file with one column: a control character that no text holds
_QUOTED = r'"[^"]*"'
# Ways to split at spaces, for tables whose cells may have spaces of their own.
SPACED_CELLS = {
    SPACES: re.compile(rf"{_QUOTED}|\S+"),
    "spaces, but not before a unit": re.compile(rf"{_QUOTED}|\S+(?: [(\[]\S*[)\]])?"),
    "spaces, but not before a unit or a time of day": re.compile(
        rf"{_QUOTED}|\S+(?: [(\[]\S*[)\]]| \d\d?:\d\d\S*(?: [AP]M)?)?"
    ),
    "two or more spaces": re.compile(rf"{_QUOTED}|\S+(?: \S+)*"),
    "spaces, but not after a date": re.compile(rf"{_QUOTED}|\d+[-/.]\d+[-/.]\d+\s+\d\d?:\d\d\S*|\S+"),
}


def split_rows(lines: Iterable[str], delimiter: str, source: str) -> Iterator[Row]:
    """Rows numbered by the line on which they begin. A blank line has no cells."""
    if delimiter in SPACED_CELLS:
        return _split_at_spaces(lines, delimiter)
    return _split_at_delimiter(lines, delimiter, source)


def _split_at_spaces(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    pattern = SPACED_CELLS[delimiter]
    for number, line in enumerate(lines, 1):
        if delimiter == SPACES and '"' not in line:
            yield number, line.split()
        else:
            yield number, [cell.strip('"') for cell in pattern.findall(line)]


def _split_at_delimiter(lines: Iterable[str], delimiter: str, source: str) -> Iterator[Row]:
    # The csv module, unlike pandas, tells a short row from empty cells and counts the file's lines.
    guarded = (_without_open_quote(line) if line[0] == "#" else line for line in lines)
    reader = csv.reader(guarded, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number and _swallows_rows(cells, delimiter):
                raise _open_quote(source, number)
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise _open_quote(source, number) from error


def _without_open_quote(line: str) -> str:
    return line.replace('"', "'") if is_comment(line) and line.count('"') % 2 else line


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell that spans lines holds what look like rows, and not the lines of a remark."""
    inner_lines = (line for cell in cells for line in cell.split("\n")[1:])
    return any(line.count(delimiter) >= len(cells) - 1 and re.search(r"\d", line) for line in inner_lines)


def _open_quote(source: str, number: int) -> InputError:
    return InputError(
        f"{source}, row {number}: a cell runs on into the rows below, or is too long. "
        "Close or remove its quotation mark, or check data.delimiter."
    )
