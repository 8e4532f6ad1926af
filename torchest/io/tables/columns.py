"""Which columns of a table play which part."""

import difflib
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from torchest.errors import InputError
from torchest.io.config import DataConfig, as_list, requested_columns
from torchest.io.tables.cells import Kind, extent
from torchest.io.wording import Caution, listed, quoted

_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")
_TIME_NAME = re.compile(
    r"(?:time|date|datetime|timestamp|year|month|day|epoch|zeit|datum|时间|日期)"
    r"(?: (?:stamp|time|utc|local|[mun]?s|sec|seconds|min|minutes|h|hours|d|days))?"
)
_A_UNIT = re.compile(
    r"[(\[].*|.*[/%°^²³].*|[\W1]+|(?i:deg\w*|sec\w*|min|volts?|met(?:er|re)s?|counts|rad|rpm|pp[mb]|psi|avg|smp)"
    r"|[nuµmchkM]?(?:[smgAVKNWJTlLCFh]|Pa|Hz|bar)"
)
MARKS = "#%*!/;>@$"
_LABEL_NAME = re.compile(r"(?:\w+ )?id|run|trial|series|channel")


@dataclass(frozen=True)
class Heading:
    name: str  # empty if the file gives none
    kind: Kind
    counts_up: bool = False
    is_remark: bool = False  # text in some rows only, so neither a label nor a measurement
    falls: bool = False
    parts: tuple[str, ...] = ()  # its cell in each row of names, from the top
    units: tuple[str, ...] = ()  # its cell in each row of units


@dataclass
class Selection:
    """Positions of the columns in use, from 0, under the data.* keys that name them."""

    positions: dict[str, list[int]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def used(self) -> list[int]:
        return list(dict.fromkeys(position for found in self.positions.values() for position in found))


def counts_up(values: list[float]) -> bool:
    """Whether values rise in mostly equal steps, as an index's or a clock's do."""
    steps = sorted(later - earlier for earlier, later in pairwise(values))
    return bool(steps) and all(step > 0 for step in steps) and steps[len(steps) // 2] < 1.3 * steps[0]


def plain_name(name: str) -> str:
    """A name without the differences that people do not see or mean: case, spaces, accents' encoding."""
    visible = re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFKC", name))
    return " ".join(visible.casefold().replace("_", " ").split())


def matching_columns(wanted: str, names: list[str]) -> list[int]:
    """The positions that bear this name, by the strictest comparison that finds any."""
    for form in (str.strip, _squeezed):
        if matches := [position for position, name in enumerate(names) if form(name) == form(wanted)]:
            return matches
    bare = [_squeezed(_UNIT.sub("", plain_name(name))) for name in names]
    if matches := [position for position, name in enumerate(bare) if name == _squeezed(wanted)]:
        return matches
    # The mark of a comment, as in #time or %time, may or may not be thought of as part of the name.
    unmarked = _squeezed(wanted).lstrip(MARKS)
    return [
        position
        for position, name in enumerate(names)
        if unmarked and unmarked in (bare[position].lstrip(MARKS), _squeezed(name).lstrip(MARKS))
    ]


def headings_from(rows: list[list[str]], main: int) -> tuple[list[Heading], bool]:
    """Also whether the names are joined over the rows, because the main row's do not serve alone."""
    width = max(map(extent, rows), default=0)
    rows = [[*cells, *[""] * width][:width] for cells in rows]
    units = [row for row in rows[1:] if 2 * len(list(filter(_A_UNIT.fullmatch, row))) > sum(map(bool, row))]
    names = [row for row in rows if row not in units]
    for row in names if len(names) > 1 else ():
        row[0] = row[0].lstrip(f"{MARKS} ")
    columns = list(zip(*names, strict=True))
    uses = Counter(part.casefold() for parts in columns for part in set(parts) if part)
    is_joined = len(names) > 1 and (
        any(uses[name.casefold()] > 1 for name in rows[main])
        or (sum(map(bool, names[0])) > 1 and any(any(parts) and not parts[0] for parts in columns))
    )
    headings = []
    for position, parts in enumerate(columns):
        name = " ".join(filter(None, parts)) if is_joined else rows[main][position]
        headings.append(Heading(name, Kind.GAP, parts=parts, units=tuple(row[position] for row in units)))
    return headings, is_joined


def find_columns(wanted: str, headings: list[Heading]) -> list[int]:
    """The positions that a name or a number may mean: by whole names, else by their parts, else by units."""
    tiers: list[list[tuple[int, str]]] = [[], [], [], []]
    for position, heading in enumerate(headings):
        parts = heading.parts or (heading.name,)
        with_units = (" ".join([*parts, *heading.units]), *heading.units) if heading.units else ()
        numbered = f"{heading.name} (column {position + 1})" if "column" in wanted else ""
        for tier, names in zip(tiers, ([" ".join(parts)], parts, with_units, [numbered]), strict=True):
            tier += [(position, name) for name in names if name.strip()]
    number = re.fullmatch(r"(?:column ?)?(\d{1,9})", plain_name(wanted))
    for tier in tiers:
        if matches := matching_columns(wanted, [name for _, name in tier]):
            return sorted({tier[match][0] for match in matches})
        # A part of a name may be a number, and a unit may be 1. The column of that number comes first.
        if number and 1 <= int(number[1]) <= len(headings) and all(h.name != wanted for h in headings):
            return [int(number[1]) - 1]
    return []


def falls(values: list[Any]) -> bool:
    return len(values) > 2 and values[0] > values[-1] and all(a >= b for a, b in pairwise(values))


def is_year(name: str) -> bool:
    return plain_name(name).lstrip("#% ") in ("yy", "yyyy", "yr", "year")


def needs_default_y(config: DataConfig) -> bool:
    """A position is a measurement, and a joined file may hold inputs only."""
    return not (as_list(config.y) or as_list(config.geodetic) or (config.join and as_list(config.u)))


def display_name(headings: list[Heading], position: int) -> str:
    name = headings[position].name
    if not name:
        return f"column {position + 1}"
    return name if sum(other.name == name for other in headings) == 1 else f"{name} (column {position + 1})"


def select_columns(headings: list[Heading], config: DataConfig, source: str, mismatch: str = "") -> Selection:
    """`mismatch` says why a row of names was not used, if one was not."""
    selection = Selection()
    for key, wanted in requested_columns(config):
        position = _find(str(wanted), key, headings, source, mismatch)
        for other, taken in selection.positions.items():
            if position in taken and not key == other == "sigma":  # one accuracy may serve two axes
                name = quoted(display_name(headings, position))
                raise InputError(f"data.{key}: {name} of {source} is already used by data.{other}.")
        selection.positions.setdefault(key, []).append(position)
    used = set(selection.used)
    free = [position for position in range(len(headings)) if position not in used]
    if needs_default_y(config):
        selection.positions["y"] = _default_measurements(
            headings, free, source, "time" in selection.positions
        )
    unused = [
        i
        for i in sorted(set(free) - set(selection.used))
        if headings[i].name or headings[i].kind is not Kind.GAP
    ]
    if unused:
        selection.notes.append(
            f"Not used: {listed([quoted(display_name(headings, i)) for i in unused], 10)}."
        )
    clock = next((position for position in unused if _is_clock(headings[position])), None)
    if clock is not None and "time" not in selection.positions:
        name = quoted(display_name(headings, clock))
        selection.notes.append(
            Caution(
                f"The time in {name} falls, so the record may run backwards. "
                "To sort by it, name its column or columns with data.time."
            )
            if headings[clock].falls
            else "Rows are taken as equal steps in the file's order. "
            f"To use {name} as the time, name it with data.time."
        )
    return selection


def _squeezed(name: str) -> str:
    return plain_name(name).replace(" ", "")


def _find(text: str, key: str, headings: list[Heading], source: str, mismatch: str) -> int:
    matches = find_columns(text, headings)
    if len(matches) == 1:
        return matches[0]
    if matches:
        numbers = listed([str(position + 1) for position in matches])
        names = listed([quoted(headings[position].name) for position in matches])
        raise InputError(
            f"data.{key}: {quoted(text)} could be any of the columns {numbers} of {source} ({names}). "
            f"Give the number of the one you mean, as in data.{key}={matches[0] + 1}."
        )
    close = difflib.get_close_matches(text, [heading.name for heading in headings], n=2)
    hint = f" Did you mean {' or '.join(map(quoted, close))}?" if close else ""
    if mismatch:
        hint = f" {mismatch}, so give the columns by number, as in data.{key}=2."
    elif not close and not text.isdecimal():
        hint = " If the names were misread, set data.header, data.delimiter or data.encoding."
    raise InputError(f"data.{key}: {source} has no column {quoted(text)}. {_inventory(headings)}{hint}")


def _is_time(heading: Heading) -> bool:
    written = _UNIT.sub("", heading.name).removeprefix("% ")
    name = plain_name(written)
    # A capital T is as likely a temperature, and N a force.
    is_counter = heading.counts_up and (written in ("t", "k", "n") or name in ("index", "step", "sample"))
    return heading.kind is Kind.DATE or is_counter or bool(_TIME_NAME.fullmatch(name))


def _is_clock(heading: Heading) -> bool:
    return _is_time(heading) or (is_year(heading.name) and heading.falls)


def may_be_empty(heading: Heading) -> bool:
    """Whether a step may leave this column empty, as it would not a time, an index or a label."""
    is_reading = heading.kind is Kind.NUMBER and not _may_place_rows(heading)
    return is_reading or heading.kind is Kind.GAP or heading.is_remark


def _may_place_rows(heading: Heading) -> bool:
    is_label = bool(_LABEL_NAME.fullmatch(plain_name(heading.name)))
    return is_label or heading.counts_up or _is_time(heading)


def _is_no_measurement(heading: Heading) -> bool:
    return _is_time(heading) or heading.is_remark or (heading.kind is Kind.GAP and not heading.name)


def _default_measurements(headings: list[Heading], free: list[int], source: str, timed: bool) -> list[int]:
    """Every column left, unless one of them may be an index or a label, or may hold times."""
    left = [position for position in free if not _is_no_measurement(headings[position])]
    is_unclear = any(
        heading.kind is not Kind.NUMBER or _may_place_rows(heading) or (heading.name == "t" and not timed)
        for heading in (headings[position] for position in left)
    )
    if not left or (len(left) > 1 and is_unclear):
        raise InputError(
            f"Name the measured columns of {source} with data.y=[...]. {_inventory(headings)} "
            "data.time names a time column, and data.id or data.channel a column of labels."
        )
    return left


def _inventory(headings: list[Heading]) -> str:
    entries = [
        f"{position} {quoted(heading.name) if heading.name else 'unnamed'} ({heading.kind.value})"
        for position, heading in enumerate(headings, 1)
    ]
    return f"Its columns are: {listed(entries)}."
