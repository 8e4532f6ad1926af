"""LabVIEW measurement files (.lvm): a header for the file, and one for each segment of rows."""

import re
from dataclasses import dataclass, field, replace
from datetime import datetime
from decimal import Decimal, InvalidOperation
from itertools import pairwise

from torchest.errors import InputError
from torchest.io.config import NUMBER_KEYS, DataConfig, as_list
from torchest.io.files import File
from torchest.io.formats.encoding import whole_text
from torchest.io.formats.instruments.common import read_lines, with_defaults
from torchest.io.tables.columns import matching_columns
from torchest.io.tables.table import Table
from torchest.io.wording import Caution, quoted

_X = "X_Value"
_END = "***End_of_Header***"
# The keys with which a header begins.
_OPENERS = ("Channels", "Notes", "Test_", "UUT_", "LabVIEW Measurement")
_ROUNDING = Decimal("0.0000005")  # Delta_X is written with six decimals.


@dataclass
class _Segment:
    header: dict[str, list[str]]  # each entry has a cell for each column
    rows: list[int] = field(default_factory=list)  # indices of lines
    cells: list[list[str]] = field(default_factory=list)  # of each row
    written: list[Decimal | None] = field(default_factory=list)  # its X column, if that gives the times
    start: Decimal = Decimal(0)  # its first time, on the first segment's clock
    step: Decimal = Decimal(0)  # Delta_X, if that gives the times


def recognises(opening: str) -> bool:
    return opening.lstrip().startswith("LabVIEW Measurement") and _END in opening


def read(file: File, config: DataConfig) -> Table:
    text, notes = whole_text(file, config)
    stated = re.search(r"^(?:Separator|Writer_Version)([\t,;])", text, re.M)
    separator, source = stated[1] if stated else "\t", text.split("\n")
    title, segments = _segments(source, separator, file.name)
    names = [name.strip() for name in source[title].split(separator)]
    channels = [i for i, name in enumerate(names) if name not in (_X, "Comment", "")]
    if not channels:
        raise InputError(f"{file.name}, row {title + 1}: no channel is named.")
    counts = segments[0].header.get("Samples", [])
    channels = [i for i in channels if counts[i : i + 1] != ["0"]] or channels
    used = _in_use(names, channels, config)
    lines = ["#" if line else "" for line in source]
    lines[title] = separator.join(
        f"{name} {i + 1}" if i and name == _X else name for i, name in enumerate(names)
    )
    mark = re.search(r"^Decimal_Separator.([.,])", text, re.M)
    clock = _Clock(names, used, file.name, mark[1] if mark else "," if re.search(r"\t\d+,\d", text) else ".")
    rows = [
        (index, cells)
        for segment in segments
        for index, cells in zip(segment.rows, segment.cells, strict=True)
    ]
    # With a time of the user's choice, the header's need not make sense.
    times = clock.times(segments) if config.time in (None, _X, 1) else [cells[0] for _, cells in rows]
    for (index, cells), time in zip(rows, times, strict=True):
        # A comment may hold the separator.
        lines[index] = separator.join([time, *(cells[1 : len(names)] if "Comment" in names else cells[1:])])
    is_time = segments[0].header.get("X_Dimension", ["Time"])[-1:] != ["Frequency"]
    config = with_defaults(
        replace(config, header=title + 1, delimiter=separator),
        decimal=("comma" if mark[1] == "," else "point") if mark else None,
        time=_X,
        time_unit="s" if is_time and config.time in (None, _X, 1) else None,
        y=[names[i] for i in channels],
    )
    return read_lines(lines, file, config, notes + list(clock.notes))


def _segments(lines: list[str], separator: str, source: str) -> tuple[int, list[_Segment]]:
    """The index of the line of names, and the segments that have rows."""
    title, segments, in_rows, in_special = None, [_Segment({})], False, False
    for index, line in enumerate(lines):
        key = line.partition(separator)[0].strip()
        if in_special or key == "***Start_Special***":
            in_special = key != "***End_Special***"
        elif key == _X:
            title, in_rows = index if title is None else title, True
            if line.split() != lines[title].split():
                raise InputError(f"{source}, row {index + 1}: the channels change. Split the file there.")
        elif key == _END:
            in_rows = title is not None
        elif in_rows and not key.startswith(_OPENERS):
            if line.strip(f"{separator} "):
                segments[-1].rows.append(index)
                segments[-1].cells.append(line.replace('"', "'").split(separator))
        elif key:
            if segments[-1].rows:
                segments.append(_Segment({}))
            segments[-1].header[key], in_rows = line.rstrip(f"{separator} ").split(separator), False
    if title is None or not any(segment.rows for segment in segments):
        raise InputError(f"{source} is a LabVIEW file without a row of names ({_X}) and data below it.")
    return title, [segment for segment in segments if segment.rows]


def _in_use(names: list[str], channels: list[int], config: DataConfig) -> list[int]:
    wanted = [str(name) for key in NUMBER_KEYS for name in as_list(getattr(config, key))]
    named = {i for name in wanted for i in matching_columns(name, names)}
    return [i for i in channels if not as_list(config.y) or i in named or str(i + 1) in wanted] or channels


class _Clock:
    """The time of each row: from the X column of the channels in use, or from X0 and Delta_X."""

    def __init__(self, names: list[str], used: list[int], source: str, mark: str) -> None:
        self.used, self.source, self.mark = used, source, mark
        self.columns = {max(i for i in range(channel) if names[i] == _X) for channel in used}
        self.notes: dict[str, None] = {}

    def times(self, segments: list[_Segment]) -> list[str]:
        self._place(segments)
        # Where a segment begins just as the last ends, their starts give the step without its rounding.
        spans: dict[Decimal, list[tuple[Decimal, int]]] = {}
        follows = [False]
        for segment, later in pairwise(segments):
            span, count = later.start - segment.start, len(segment.rows)
            follows.append(bool(segment.step) and abs(span - count * segment.step) <= (count + 2) * _ROUNDING)
            if follows[-1]:
                spans.setdefault(segment.step, []).append((span, count))
        exact = {
            step: sum(s for s, _ in found) / Decimal(sum(n for _, n in found))
            for step, found in spans.items()
        }
        times: list[Decimal | None] = []
        end = Decimal(0)
        for segment, is_next in zip(segments, follows, strict=True):
            start, step = end if is_next else segment.start, exact.get(segment.step, segment.step)
            times += segment.written or [start + count * step for count in range(len(segment.rows))]
            end = start + len(segment.rows) * step
            if step:
                self.notes[f"Times are from the header: X0, and a step Delta_X of {float(step):.9g}."] = None
        return ["" if time is None else f"{time:f}".replace(".", self.mark) for time in times]

    def _place(self, segments: list[_Segment]) -> None:
        last = Decimal("-inf")
        for segment in segments:
            length = self._measure(segment)
            if segment.start <= last:  # X starts again, so only the header's clock places the segment.
                shift = self._begins(segment) - self._begins(segments[0]) + segments[0].start - segment.start
                self.notes["Segments are placed by the Date and Time in their headers."] = None
                segment.start += shift
                segment.written = [None if time is None else time + shift for time in segment.written]
                if segment.start <= last:
                    raise self._error(segment.rows[0], "this segment overlaps the last. Set data.time=[]")
            last = segment.start + length

    def _measure(self, segment: _Segment) -> Decimal:
        """Fill in its times as it states them, and give the least that its first and last can be apart."""
        steps, counts = (dict(enumerate(segment.header.get(key, []))) for key in ("Delta_X", "Samples"))
        # An X column is that of the channel beside it, and the others may have been sampled at other rates.
        beside = {steps.get(column + 1) for column in self.columns}
        is_shared = all(steps.get(i) in beside or counts.get(i) == "1" for i in self.used)
        if is_shared and any(row[0].strip() for row in segment.cells):
            segment.written = list(map(self._written, segment.rows, segment.cells))
            if given := [time for time in segment.written if time is not None]:
                segment.start = given[0]
                return given[-1] - given[0]
            segment.written = []
        segment.start, segment.step = self._stated(segment, "X0"), self._stated(segment, "Delta_X")
        if segment.step <= 0:
            raise self._error(segment.rows[0], "Delta_X is not positive. Set data.time=[]")
        if len(segment.rows) > 1 and counts.get(self.used[0]) == "1":
            note = "The rows were written one at a time, so Delta_X may not be the time between them."
            self.notes[Caution(note)] = None
        return (len(segment.rows) - 1) * max(segment.step - _ROUNDING, segment.step / 2)

    def _written(self, index: int, row: list[str]) -> Decimal | None:
        cells = {row[column].strip() for column in self.columns if column < len(row)} - {""}
        return self._one(cells, index, _X) if cells else None

    def _stated(self, segment: _Segment, key: str) -> Decimal:
        cells = segment.header.get(key, [])
        return self._one(
            {cells[i] for i in self.used if i < len(cells)} or set(cells[1:2]), segment.rows[0], key
        )

    def _one(self, cells: set[str], index: int, key: str) -> Decimal:
        try:
            values = {Decimal(cell.replace(",", ".")) for cell in cells}
        except InvalidOperation:
            values = set()
        if not values or not all(value.is_finite() and -99 < value.adjusted() < 20 for value in values):
            raise self._error(index, f"{key} must be a number, but is {quoted(' '.join(cells))}. Correct it")
        if len(values) > 1:
            raise self._error(index, f"the channels differ in {key}. Name those that agree with data.y")
        return values.pop()

    def _begins(self, segment: _Segment) -> Decimal:
        """Seconds since 1970."""
        try:
            date, time = (segment.header[key][1:] for key in ("Date", "Time"))
            clock, _, fraction = time[0].strip().replace(",", ".").partition(".")
            moment = datetime.strptime(f"{date[0].strip()} {clock}", "%Y/%m/%d %H:%M:%S")
            return int((moment - datetime(1970, 1, 1)).total_seconds()) + round(Decimal(f"0.{fraction}"), 6)
        except (KeyError, IndexError, ValueError, InvalidOperation):
            raise self._error(
                segment.rows[0], "X starts again, and no header says when. Set data.time=[]"
            ) from None

    def _error(self, index: int, problem: str) -> InputError:
        ending = " to take the rows as equal steps." if problem.endswith("[]") else "."
        return InputError(f"{self.source}, row {index + 1}: {problem}{ending}")
