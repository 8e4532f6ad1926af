"""Reading a text table: CSV, TSV or columns between spaces."""

import io
import re
from collections.abc import Callable, Iterator
from itertools import chain, islice

from torchest.errors import InputError
from torchest.runner.data.config import DataConfig
from torchest.runner.data.files import File
from torchest.runner.data.formats.delimiter import find_delimiter
from torchest.runner.data.formats.encoding import find_encoding
from torchest.runner.data.formats.splitting import SPACED_CELLS, WHOLE_LINE, split_rows
from torchest.runner.data.tables.collect import collect_table
from torchest.runner.data.tables.layout import SAMPLE_ROWS, find_layout
from torchest.runner.data.tables.table import Table

_SAMPLE_CHARACTERS = 2_000_000
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_PADDING = "\0\x1a"  # left at the end by loggers that reserve space, and by DOS


def read_text(file: File, config: DataConfig, report: Callable[[float], None]) -> Table:
    """`report` is told the share of the file that has been read."""
    encoding, notes = find_encoding(file, config)
    # Python's csv module ends lines so on Windows, unless told otherwise.
    content = file.content.replace(b"\r\r\n", b"\r\n")
    stream = io.BytesIO(content)
    lines: Iterator[str] = _clean_lines(
        io.TextIOWrapper(stream, encoding=encoding, errors="backslashreplace")
    )
    sample_size = SAMPLE_ROWS + (config.header or 0)
    head = _first_lines(lines, sample_size, config.header or 0)
    _require_a_table(head, file.name)
    delimiter = find_delimiter(head, config, file.name)
    if delimiter == WHOLE_LINE:
        # An empty cell in quotes is a gap; a blank line may not be.
        lines = ("NaN\n" if line.strip() == '""' else line for line in chain(head, lines))
    else:
        lines = chain(head, lines)
    rows = split_rows(lines, delimiter, file.name)
    sample = list(islice(rows, len(head)))
    layout = find_layout(sample, config, file.name, spaced=delimiter in SPACED_CELLS)
    size = len(content)
    table = collect_table(
        chain(sample, rows),
        layout,
        config,
        file.name,
        delimiter=delimiter,
        report=lambda: report(1 if stream.closed else stream.tell() / size),
    )
    table.notes[:0] = notes
    return table


def _clean_lines(text: io.TextIOWrapper) -> Iterator[str]:
    for line in text:
        if line[0] == "\ufeff" or line[-1] != "\n":
            line = line.lstrip("\ufeff").rstrip(_PADDING) or "\n"
        yield line


def _first_lines(lines: Iterator[str], most: int, header: int) -> list[str]:
    head: list[str] = []
    characters = 0
    for line in lines:
        head.append(line)
        characters += len(line)
        if len(head) >= most or (characters > _SAMPLE_CHARACTERS and len(head) > header + 10):
            break
    return head


def _require_a_table(head: list[str], source: str) -> None:
    start = "".join(head[:20])[:2000].strip()
    if not any(line.strip() for line in head):
        raise InputError(f"{source} holds no data.")
    if len(_CONTROL.findall(start)) > len(start) / 50 or re.match(
        r'<[?!]|<html|\{\s*"|\[\s*[\[{]', start, re.I
    ):
        raise InputError(
            f"{source} is not a table. torchest reads CSV, TSV and space-separated text (gzipped too), "
            ".xlsx, .npy, .npz and .mat. If it is text in a rare encoding, set data.encoding."
        )
