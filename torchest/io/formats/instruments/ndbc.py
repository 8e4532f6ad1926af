"""Buoy records of NOAA's National Data Buoy Center."""

import re
from dataclasses import replace
from datetime import UTC

from torchest.io.config import DataConfig
from torchest.io.files import File
from torchest.io.formats.encoding import whole_text
from torchest.io.formats.instruments.common import read_lines, with_defaults
from torchest.io.tables.table import Table

_HEADER = re.compile(r"^[ \t]*#?((?:YY){1,2}[ \t]+MM[ \t]+DD[ \t]+hh(?:[ \t]+mm(?:[ \t]+ss)?)?)[ \t]", re.M)
# The yearly files fill a field with nines where the recent ones write MM.
_CODES = {
    **dict.fromkeys(("WSPD", "GST", "WVHT", "DPD", "APD", "VIS", "TIDE"), 99),
    **dict.fromkeys(("WDIR", "WD", "MWD", "GDR", "ATMP", "WTMP", "DEWP"), 999),
    **dict.fromkeys(("PRES", "BAR", "GTIME", "HEIGHT"), 9999),
}


def recognises(opening: str) -> bool:
    return bool(_HEADER.search(opening))


def read(file: File, config: DataConfig) -> Table:
    text, notes = whole_text(file, config)
    header = _HEADER.search(text)
    assert header is not None
    number = text.count("\n", 0, header.start(1)) + 1
    config = replace(with_defaults(config, time=header[1].split()), header=number, delimiter="space")
    names, _, rows = text[header.start(1) :].partition("\n")
    lines = [*[""] * (number - 1), names, re.sub(r"(?<=[ \t])MM(?!\S)", "NaN", rows)]
    table = read_lines(lines, file, config, notes)
    for key in ("y", "u"):
        for index, column in enumerate(table[key]):
            if code := _CODES.get(column.name):
                table[key][index] = replace(column, missing=(code,))
    if config.timezone:  # which then only says how to show them
        table["time"][:] = [replace(column, zone=UTC) for column in table["time"]]
    table.notes.append("NDBC format: MM and its codes 99, 999 and 9999 are gaps, and times are UTC.")
    return table
