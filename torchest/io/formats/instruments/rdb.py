"""The tab-separated RDB tables of the US Geological Survey."""

import re
from dataclasses import replace
from itertools import islice

from torchest.errors import InputError
from torchest.io.config import DataConfig, row_range
from torchest.io.files import File
from torchest.io.formats.encoding import whole_text
from torchest.io.formats.instruments.common import read_lines, with_defaults
from torchest.io.tables.columns import matching_columns
from torchest.io.tables.table import Table

# Under the names: each field's width, and whether it holds a string, a date or a number.
_WIDTHS = re.compile(r"^\d+[sdn](?:\t\d+[sdn])+[\t ]*$", re.M | re.I)
# Why there is no value: ice, equipment, season, discontinued, maintenance, backwater, rating, flood, test,
# a dry site, a partial record, not determined, and unavailable.
_GAPS = ("Ice", "Eqp", "Ssn", "Dis", "Mnt", "Bkw", "Rat", "Fld", "Tst", "Dry", "Pr", "--", "***")
_HOURS = {
    **{"UTC": 0, "GMT": 0, "AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7},
    **{"MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10, "HDT": -9, "SST": -11, "GST": 10},
}


def recognises(opening: str) -> bool:
    lines = list(islice((line for line in opening.split("\n") if line.strip() and line[0] != "#"), 4))
    # A row of units such as 1s or 10N would have one kind of field, and no n.
    kinds = [set(re.findall("[a-zA-Z]", line)) for line in lines[1:] if _WIDTHS.match(line)]
    return any(len(found) > 1 or "n" in found for found in kinds)


def read(file: File, config: DataConfig) -> Table:
    text, notes = whole_text(file, config)
    lines = text.split("\n")
    widths = [index for index, line in enumerate(lines) if index and _WIDTHS.match(line)]
    headers = [max(i for i in range(max(0, index - 5), index) if lines[i].strip()) for index in widths]
    first, last = row_range(config)
    chosen = max((index for index in headers if index < first), default=headers[0])
    names, kinds = lines[chosen].split("\t"), lines[widths[headers.index(chosen)]].lower().split("\t")
    if other := next((i for i in headers if chosen < i < last and lines[i] != lines[chosen]), None):
        raise InputError(
            f"{file.name}, row {other + 1}: a table with other columns begins, as for another site. "
            f"Choose one, as with data.rows=[{chosen + 1},{other}]."
        )
    for index in widths:
        lines[index] = "#"
    time, zone = matching_columns("datetime", names), matching_columns("tz_cd", names)
    if time and zone:
        lines = [_with_offset(line, time[0], zone[0]) for line in lines]
    config = with_defaults(
        replace(config, header=chosen + 1, delimiter="tab"),
        time="datetime" if time else None,
        y=[name for name, kind in zip(names, kinds, strict=False) if kind.strip().endswith("n")],
    )
    table = read_lines(lines, file, config, notes)
    for key in ("y", "u"):
        table[key][:] = [replace(column, missing=_GAPS) for column in table[key]]
    return table


def _with_offset(line: str, time: int, zone: int) -> str:
    """The zone changes with summer time, and tells the two passes of the repeated hour apart."""
    cells = line.split("\t")
    if len(cells) > max(time, zone) and ":" in cells[time] and (name := cells[zone].strip()) in _HOURS:
        cells[time] = f"{cells[time].strip()}{_HOURS[name]:+03}:00"
    return "\t".join(cells)
