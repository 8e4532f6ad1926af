"""Which columns of a table play which part."""

import difflib
import re
import unicodedata
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from torchest.errors import InputError
from torchest.io.config import DataConfig, as_list, requested_columns
from torchest.io.tables.cells import Kind
from torchest.io.wording import Caution, listed, quoted

_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")
_TIME_NAME = re.compile(
    r"(?:time|date|datetime|timestamp|year|month|day|epoch|zeit|datum|时间|日期)"
    r"(?: (?:stamp|time|utc|local|[mun]?s|sec|seconds|min|minutes|h|hours|d|days))?"
)
_LABEL_NAME = re.compile(r"(?:\w+ )?id|run|trial|series|channel")


@dataclass(frozen=True)
class Heading:
    name: str  # empty if the file gives none
    kind: Kind
    counts_up: bool = False
    is_remark: bool = False  # text in some rows only, so neither a label nor a measurement
    falls: bool = False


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
    unmarked = _squeezed(wanted).lstrip("#%")
    return [
        position
        for position, name in enumerate(names)
        if unmarked and unmarked in (bare[position].lstrip("#%"), _squeezed(name).lstrip("#%"))
    ]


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


def select_columns(headings: list[Heading], config: DataConfig, source: str) -> Selection:
    selection = Selection()
    for key, wanted in requested_columns(config):
        position = _find(wanted, key, headings, source)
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
    unused = sorted(set(free) - set(selection.used))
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


def _find(wanted: Any, key: str, headings: list[Heading], source: str) -> int:
    names = [heading.name for heading in headings]
    text = str(wanted)
    matches = matching_columns(text, names)
    if len(matches) == 1:
        return matches[0]
    if matches:
        numbers = listed([str(position + 1) for position in matches])
        raise InputError(
            f"data.{key}: columns {numbers} of {source} are all called {quoted(text)}. "
            f"Give the number of the one you mean, as in data.{key}={matches[0] + 1}."
        )
    number = re.fullmatch(r"(?:column ?)?(\d{1,9})", plain_name(text))
    if number and 1 <= int(number[1]) <= len(headings):
        return int(number[1]) - 1
    close = difflib.get_close_matches(text, names, n=2)
    hint = f" Did you mean {' or '.join(map(quoted, close))}?" if close else ""
    if not close and not number:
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


def _is_no_measurement(heading: Heading) -> bool:
    return _is_time(heading) or heading.is_remark or (heading.kind is Kind.GAP and not heading.name)


def _default_measurements(headings: list[Heading], free: list[int], source: str, timed: bool) -> list[int]:
    """Every column left, unless one of them may be an index or a label, or may hold times."""
    left = [position for position in free if not _is_no_measurement(headings[position])]

    def ambiguous(heading: Heading) -> bool:
        is_label = bool(_LABEL_NAME.fullmatch(plain_name(heading.name)))
        may_be_time = heading.counts_up or (heading.name == "t" and not timed)
        return heading.kind is not Kind.NUMBER or is_label or may_be_time

    if not left or (len(left) > 1 and any(ambiguous(headings[position]) for position in left)):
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
