"""Reading a text table: CSV, TSV or columns between spaces."""

import io
import re
from dataclasses import replace
from itertools import islice, takewhile

from torchest.errors import InputError
from torchest.io.config import DataConfig, as_list, requested_columns, requested_names
from torchest.io.files import File
from torchest.io.formats.blocks import read_body
from torchest.io.formats.delimiter import find_delimiter
from torchest.io.formats.encoding import as_utf8
from torchest.io.formats.splitting import SPACED_CELLS, WHOLE_LINE, first_rows
from torchest.io.tables.body import Body
from torchest.io.tables.cells import GAPS, Kind, kind_of
from torchest.io.tables.columns import needs_default_y
from torchest.io.tables.layout import find_layout, from_first_rows
from torchest.io.tables.table import Table

_CHARACTERS_PER_LINE = 2000  # Fewer lines are looked at if they are longer.
_MOST_EMPTY_COLUMNS = 20
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


def read_text(file: File, config: DataConfig) -> Table:
    content, notes = as_utf8(file, config)
    _require_a_table(content[:2000].decode(errors="ignore"), file.name)
    content = content.replace(b"\0", rb"\x00") if b"\0" in content else content  # It would end a cell.
    body, content = from_first_rows(lambda count: _find_body(content, count, config, file.name))
    table = read_body(replace(file, content=content), body)
    table.notes[:0] = notes
    return table


def _find_body(content: bytes, count: int, config: DataConfig, source: str) -> tuple[Body, bytes]:
    """From about `count` lines. The content comes back with the same lines, a few forms made plain."""
    head = _first_lines(content, count, config)
    if comments := _percent_comments(head, config):
        rest = content[len("".join(head[: len(comments)]).encode()) :]
        content = "".join(comments).encode() + re.sub(rb"\n%(?=[% \n])", b"\n#", rest)
        head = _first_lines(content, count, config)
    if not any(map(str.strip, head)):
        raise InputError(f"{source} holds no data.")
    delimiter = find_delimiter(head, config, source)
    if delimiter == WHOLE_LINE and b'""' in content:
        # An empty cell in quotes is a gap; a blank line may not be.
        content = re.sub(rb'(?m)^[ \t]*""[ \t]*$', b"NaN", content)
    elif split_time := _time_under_one_name(head, delimiter, config):
        content = split_time.sub(r"\1 \2", content.decode()).encode()
    head, is_spaced = _first_lines(content, count, config), delimiter in SPACED_CELLS
    sample = first_rows(head, delimiter, source)
    layout = find_layout(sample, config, source, spaced=is_spaced)
    empty = [i for i, heading in enumerate(layout.headings) if heading.kind is Kind.GAP]
    if empty and needs_default_y(config) and not is_spaced and delimiter.isascii():
        # A column that is empty so far may be measured further down.
        mark, gaps = re.escape(delimiter), "|".join(map(re.escape, GAPS))
        for position in empty[:_MOST_EMPTY_COLUMNS]:
            filled = (
                rf'(?i)\n(?!#)(?:[^{mark}\n]*+{mark}){{{position}}}(?![ "]*(?:{gaps})[ "]*(?:{mark}|\n|$)).*'
            )
            if found := re.compile(filled.encode()).search(content, len("".join(head).encode()) - 1):
                sample.append((len(head) + 1, first_rows([found[0][1:].decode()], delimiter, source)[0][1]))
        layout = find_layout(sample, config, source)
    return Body(layout, config, source, delimiter), content


def _percent_comments(head: list[str], config: DataConfig) -> list[str]:
    """The opening lines as # comments, if % marks comments there and is no part of a name such as %RH."""
    opening = list(takewhile(lambda line: line.lstrip()[:1] in ("%", ""), head))
    marked = [line for line in opening if re.match(r"\s*%(?![,;]|\t\S*\t)", line)]
    is_spaced_header = bool(marked) and bool(re.fullmatch(r"\s*%+ +[^,;\t ]+ [^,;\t]+", marked[0]))
    if len(marked) < 2 and not is_spaced_header:
        return []
    # Over a date and a time with one name, the mark stands for a column, which numbers in the keys count.
    first = "".join(head[len(opening) :][:1])
    is_numbered = len(requested_names(config)) < len(requested_columns(config))
    if is_numbered and re.match(r"\s*\d+[-/.]\d+[-/.]\d+ +\d\d?:", first):
        return []
    # A tab after the mark is spacing, unless the line needs it to have as many cells as the data.
    texts = (line.lstrip("% " if line.count("\t") == first.count("\t") else "% \t") for line in opening)
    # A bare mark or a rule may part the names from the data.
    return ["#" + text if text.strip("%-=_ \t\n") else "\n" for text in texts]


def _time_under_one_name(head: list[str], delimiter: str, config: DataConfig) -> re.Pattern[str] | None:
    """Where rows open with a date and a time of day, and the header has one name too few for that."""
    if delimiter in SPACED_CELLS or config.header == 0 or len(as_list(config.time)) > 1:
        return None
    pattern = re.compile(rf"(?m)^(\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}){re.escape(delimiter)} *(\d\d?:\d\d)")
    first = next((index for index, line in enumerate(head) if pattern.match(line)), 0)
    above = [line for line in head[:first] if line.strip()]
    if not above:
        return None
    names, cells = (line.rstrip(f"\n {delimiter}").split(delimiter) for line in (above[-1], head[first]))
    is_header = len(names) == len(cells) - 1 and kind_of(names[0]) is Kind.TEXT
    # Under Date and Time, the name that is lacking is another's.
    is_named = is_header and re.search("time|hour|clock|zeit|utc", "".join(names[1:2]), re.I)
    return pattern if is_header and not is_named and re.search("time|date", names[0], re.I) else None


def _first_lines(content: bytes, count: int, config: DataConfig) -> list[str]:
    stream, above = io.BytesIO(content), config.header or 0
    lines = list(islice(stream, above + 10))
    end = stream.tell() + count * _CHARACTERS_PER_LINE
    lines += takewhile(lambda _: stream.tell() <= end, islice(stream, count))
    return [line.decode() for line in lines]


def _require_a_table(start: str, source: str) -> None:
    start = "\n".join(start.split("\n")[:20]).strip()
    if len(_CONTROL.findall(start)) > len(start) / 50 or re.match(
        r'<[?!]|<html|\{\s*"|\[\s*[\[{]', start, re.I
    ):
        raise InputError(
            f"{source} is not a table. torchest reads CSV, TSV and space-separated text (gzipped too), "
            ".xlsx, Parquet, HDF5, .npy, .npz, .mat, GPX and NMEA. "
            "If it is text in a rare encoding, set data.encoding."
        )
