"""RTKLIB's solution files, whose first name covers two columns: a date and a time, or week and seconds."""

import math
import re
from dataclasses import replace
from datetime import timedelta

from torchest.errors import InputError
from torchest.io.config import DataConfig, as_list
from torchest.io.files import File
from torchest.io.formats.encoding import whole_text
from torchest.io.formats.instruments.common import read_lines, with_defaults
from torchest.io.tables.table import Table
from torchest.io.time.gps import GPS_ORIGIN

_HEADER = re.compile(r"^ *% *(GPST|UTC|JST)[\s,;]+(?:latitude|x-ecef|e-baseline)\(.*", re.M)
_OTHER_HEADER = re.compile(r"^ *[%#]? *(GPST)[ \t,;]+\w.*(?=\n *(\d{4}[ \t,;].*))", re.M)
_SEPARATOR = re.compile(r"\s*[,;]\s*|\s+")
_OFFSETS = {"GPST": "", "UTC": "Z", "JST": "+09:00"}


def recognises(opening: str) -> bool:
    return _header(opening) is not None


def _header(text: str) -> re.Match[str] | None:
    """RTKLIB's own, or any other that has the one name GPST over week and seconds."""
    if (header := _HEADER.search(text)) or not (header := _OTHER_HEADER.search(text)):
        return header
    names, cells = (_SEPARATOR.split(line.strip("%# \t,;")) for line in (header[0], header[2]))
    return header if len(cells) == len(names) + 1 else None


def read(file: File, config: DataConfig) -> Table:
    text, notes = whole_text(file, config)
    header = _header(text)
    assert header is not None
    names, above = _SEPARATOR.split(header[0].strip("%# \t,;")), text.count("\n", 0, header.start())
    # Between spaces, a comma is a decimal one.
    split = _SEPARATOR.split if re.search("[,;]", header[0]) else str.split
    has_minutes = "'" in names[1]  # latitude(d'"), in three cells
    rows = text[header.end() + 1 :].split("\n")
    # Columns keep the numbers that they have in the file, and the first of each group takes the whole value.
    is_one_cell = split is not str.split and bool(re.search(r"/\d\d \d\d:", "".join(rows[:20])))
    position = ["latitude(deg)", "longitude(deg)"] if has_minutes else names[1:3]
    angles = [
        name for axis in position for name in ([axis, "minutes", "arcseconds"] if has_minutes else [axis])
    ]
    lines = [""] * above + ["\t".join([names[0], *["seconds"] * (not is_one_cell), *angles, *names[3:]])]
    for number, line in enumerate(rows, above + 2):
        if (again := _HEADER.match(line)) and again[0].split() != header[0].split():
            raise InputError(f"{file.name}, row {number}: a solution in another form begins. Split the file.")
        cells = split(line.strip())
        if len(cells) < 2 or cells[0].startswith("%"):
            lines.append("#" if line.lstrip().startswith("%") else line)
            continue
        if has_minutes and len(cells) >= 8:
            cells[2], cells[5] = _degrees(cells[2:5]), _degrees(cells[5:8])
        lines.append("\t".join([_date(*cells[:2]) + _OFFSETS[header[1]], *cells[1 + is_one_cell :]]))
    time = None if len(as_list(config.time)) == 2 else config.time
    measured = {"y": names[1:4] if header.re is _HEADER else names[1:]}
    config = with_defaults(
        replace(config, header=above + 1, delimiter="tab", time=time, date_format=None),
        time=names[0],
        **({"geodetic": position} if names[1].startswith("latitude") else measured),
    )
    return read_lines(lines, file, config, notes)


def _date(first: str, second: str) -> str:
    """What cannot be converted is left to be reported as no date."""
    if re.fullmatch(r"\d{1,4}", first) and re.fullmatch(r"\d{1,6}(?:\.\d*)?", second):
        moment = GPS_ORIGIN + timedelta(weeks=int(first), seconds=float(second))
        return moment.isoformat(" ", "microseconds")
    return f"{first.replace('/', '-')} {second}"


def _degrees(parts: list[str]) -> str:
    try:
        degrees, minutes, seconds = map(float, parts)
    except ValueError:
        return " ".join(parts)
    return repr(math.copysign(abs(degrees) + minutes / 60 + seconds / 3600, degrees))
