"""Reading a text table: CSV, TSV or columns between spaces."""

import io
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, islice, takewhile

from torchest.errors import InputError
from torchest.io.config import DataConfig, as_list, requested_columns, requested_names
from torchest.io.files import File
from torchest.io.formats.bulk import read_in_bulk
from torchest.io.formats.delimiter import find_delimiter
from torchest.io.formats.encoding import find_encoding
from torchest.io.formats.splitting import SPACED_CELLS, WHOLE_LINE, split_rows
from torchest.io.tables.cells import Kind, kind_of
from torchest.io.tables.collect import collect_table
from torchest.io.tables.layout import SAMPLE_ROWS, find_layout
from torchest.io.tables.table import Table

_SAMPLE_CHARACTERS = 2_000_000
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_PADDING = "\0\x1a"  # left at the end by loggers that reserve space, and by DOS


def read_text(file: File, config: DataConfig, report: Callable[[float], None]) -> Table:
    """`report` is told the share of the file that has been read."""
    encoding, notes = find_encoding(file, config)
    # Python's csv module ends lines so on Windows, unless told otherwise.
    if b"\r" in file.content and b"\r\r\n" in file.content:
        file = replace(file, content=file.content.replace(b"\r\r\n", b"\r\n"), path=None)
    stream = io.BytesIO(file.content)
    lines: Iterator[str] = _clean_lines(
        io.TextIOWrapper(stream, encoding=encoding, errors="backslashreplace")
    )
    sample_size = SAMPLE_ROWS + (config.header or 0)
    head = _first_lines(lines, sample_size, config.header or 0)
    _require_a_table(head, file.name)
    if comments := _percent_comments(head, config):
        head = comments + list(map(_with_hash, head[len(comments) :]))
        lines = map(_with_hash, lines)
    delimiter = find_delimiter(head, config, file.name)
    lines = chain(head, lines)
    if delimiter == WHOLE_LINE:
        # An empty cell in quotes is a gap; a blank line may not be.
        lines = ("NaN\n" if line.strip() == '""' else line for line in lines)
    elif split_time := _time_under_one_name(head, delimiter, config):
        lines = (split_time.sub(r"\1 \2", line) for line in lines)
    rows = split_rows(lines, delimiter, file.name)
    sample = list(islice(rows, len(head)))
    layout = find_layout(sample, config, file.name, spaced=delimiter in SPACED_CELLS)
    size = len(file.content)
    table = collect_table(
        chain(sample, rows),
        layout,
        config,
        file.name,
        delimiter=delimiter,
        report=lambda: report(1 if stream.closed else stream.tell() / size),
        in_bulk=lambda body: read_in_bulk(file, encoding, sample, body),
    )
    report(1)
    table.notes[:0] = notes
    return table


def _percent_comments(head: list[str], config: DataConfig) -> list[str]:
    """The opening lines as # comments, if % marks comments there and is no part of a name such as %RH."""
    opening = list(takewhile(lambda line: line.lstrip()[:1] in ("%", ""), head))
    marked = [line for line in opening if re.match(r"\s*%(?![,;]|\t\S*\t)", line)]
    is_spaced_header = bool(marked) and bool(re.fullmatch(r"\s*%+ +[^,;\t ]+ [^,;\t]+", marked[0]))
    if len(marked) < 2 and not is_spaced_header:
        return []
    # Over a date and a time with one name, the mark stands for a column, which numbers in the keys count.
    is_numbered = len(requested_names(config)) < len(requested_columns(config))
    if is_numbered and re.match(r"\s*\d+[-/.]\d+[-/.]\d+ +\d\d?:", "".join(head[len(opening) :][:1])):
        return []
    # A bare mark or a rule may part the names from the data.
    return ["\n" if not line.strip("%-=_ \t\n") else "#" + line.lstrip("% \t") for line in opening]


def _with_hash(line: str) -> str:
    return "#" + line[1:] if line[0] == "%" and line[1:2] in "% \n" else line


def _time_under_one_name(head: list[str], delimiter: str, config: DataConfig) -> re.Pattern[str] | None:
    """Where rows open with a date and a time of day, and the header has one name too few for that."""
    if delimiter in SPACED_CELLS or config.header == 0 or len(as_list(config.time)) > 1:
        return None
    pattern = re.compile(rf"^(\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}){re.escape(delimiter)} *(\d\d?:\d\d)")
    first = next((index for index, line in enumerate(head) if pattern.match(line)), 0)
    above = [line for line in head[:first] if line.strip()]
    if not above:
        return None
    names, cells = (line.rstrip(f"\n {delimiter}").split(delimiter) for line in (above[-1], head[first]))
    is_header = len(names) == len(cells) - 1 and kind_of(names[0]) is Kind.TEXT
    # Under Date and Time, the name that is lacking is another's.
    is_named = is_header and re.search("time|hour|clock|zeit|utc", "".join(names[1:2]), re.I)
    return pattern if is_header and not is_named and re.search("time|date", names[0], re.I) else None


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
            ".xlsx, Parquet, HDF5, .npy, .npz, .mat, GPX and NMEA. "
            "If it is text in a rare encoding, set data.encoding."
        )
